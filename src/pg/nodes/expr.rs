//! Expressions, as far as the planner's translation looks into them.

use super::handles::{cast, handle, oids, pointers};
use crate::pg::values::types::ValueType;
use cardest_core::tree::{Strategy, Var};
use cardest_core::util::cache::key_of;
use cardest_core::value::Value;
use pgrx::pg_sys::{self, Datum, NodeTag, Oid};
use smallvec::SmallVec;
use std::ffi::c_void;

handle!(Expr, pg_sys::Node);

#[derive(Clone, Copy)]
pub struct Operator {
    pub oid: Oid,
    pub collation: Oid,
    pub left: Expr,
    pub right: Expr,
}

pub enum Shape {
    Var(Var),
    Constant(Constant),
    Operator(Operator),
    /// `left operator ANY (right)`, or ALL.
    Quantified {
        operator: Operator,
        is_any: bool,
    },
    And(Vec<Expr>),
    Or(Vec<Expr>),
    Not(Expr),
    NullTest {
        argument: Expr,
        is_null: bool,
    },
    /// `test` compares values of the outer row with the columns of an uncorrelated subquery.
    AnySubquery {
        test: Expr,
        plan: usize,
    },
    Other,
}

impl Operator {
    /// What the operator means in the default order of `operand`, if anything.
    pub fn strategy(&self, operand: &ValueType) -> Option<Strategy> {
        let family = operand.btree_family();
        // SAFETY: catalog lookups that tolerate any OID.
        let strategy = |operator| unsafe { pg_sys::get_op_opfamily_strategy(operator, family) } as u32;
        Some(match strategy(self.oid) {
            pg_sys::BTLessStrategyNumber => Strategy::Less,
            pg_sys::BTLessEqualStrategyNumber => Strategy::LessOrEqual,
            pg_sys::BTEqualStrategyNumber => Strategy::Equal,
            pg_sys::BTGreaterEqualStrategyNumber => Strategy::GreaterOrEqual,
            pg_sys::BTGreaterStrategyNumber => Strategy::Greater,
            // SAFETY: as above.
            _ if strategy(unsafe { pg_sys::get_negator(self.oid) }) == pg_sys::BTEqualStrategyNumber => {
                Strategy::NotEqual
            }
            _ => return None,
        })
    }

    /// Whether it is an equality of some B-tree operator family.
    pub fn is_equality(&self) -> bool {
        // Of these two the server would ask the elements' types, and wait for a locked row type.
        [pg_sys::ARRAY_EQ_OP, pg_sys::RECORD_EQ_OP].contains(&self.oid.to_u32())
        // SAFETY: a catalog lookup.
        || unsafe { pg_sys::op_mergejoinable(self.oid, self.left.type_oid()) }
    }

    pub fn function(&self) -> u32 {
        // SAFETY: a catalog lookup.
        unsafe { pg_sys::get_opcode(self.oid) }.to_u32()
    }
}

impl Expr {
    /// The expression without casts that change nothing but the type's name, and without idle placeholders.
    pub fn stripped(self) -> Expr {
        // SAFETY: the tag names the struct, and its argument is an expression.
        let argument = |expr: &Expr| unsafe {
            match cast::<pg_sys::RelabelType>(expr.as_ptr(), NodeTag::T_RelabelType) {
                Some(cast) => Expr::new(cast.arg.cast()),
                None => expr.placeholder_contents(),
            }
        };
        std::iter::successors(Some(self), argument).last().unwrap_or(self)
    }

    /// What a placeholder holds, if it always has that value. Under grouping sets, PostgreSQL 18 puts one around each
    /// column of a table that has a virtual one.
    pub(in crate::pg) fn placeholder_contents(self) -> Option<Expr> {
        #[cfg(not(feature = "pg18"))]
        return None;
        // SAFETY: each tag names the struct, and a placeholder holds an expression.
        #[cfg(feature = "pg18")]
        unsafe {
            let placeholder = cast::<pg_sys::PlaceHolderVar>(self.as_ptr(), NodeTag::T_PlaceHolderVar)?;
            // An outer join makes a column of the placeholder's own relation NULL just when it does the placeholder.
            let is_column = cast::<pg_sys::Var>(placeholder.phexpr.cast(), NodeTag::T_Var)
                .is_some_and(|var| super::handles::members(placeholder.phrels).eq([var.varno as usize]));
            Expr::new(placeholder.phexpr.cast())
                .filter(|_| placeholder.phlevelsup == 0 && (is_column || placeholder.phnullingrels.is_null()))
        }
    }

    /// The length of an array, or the planner's default if the expression does not show it.
    pub fn expected_elements(self) -> f64 {
        // SAFETY: an expression. Without a query level, no statistics are read.
        unsafe {
            #[cfg(any(feature = "pg15", feature = "pg16"))]
            return pg_sys::estimate_array_length(self.as_ptr()).into();
            #[cfg(not(any(feature = "pg15", feature = "pg16")))]
            pg_sys::estimate_array_length(std::ptr::null_mut(), self.as_ptr())
        }
    }

    pub fn shape(self) -> Shape {
        // SAFETY: each tag names the struct, and the structs' children are expressions.
        unsafe { self.stripped().read_shape() }.unwrap_or(Shape::Other)
    }

    /// # Safety
    /// The handle is valid.
    unsafe fn read_shape(self) -> Option<Shape> {
        let node = self.as_ptr();
        // SAFETY: see `shape`.
        unsafe {
            let binary = |oid, collation, arguments| {
                let mut arguments = Expr::list(arguments);
                Some(Operator { oid, collation, left: arguments.next()?, right: arguments.next()? })
            };
            Some(match self.type_ {
                NodeTag::T_Var => {
                    let var = &*node.cast::<pg_sys::Var>();
                    let is_plain = var.varlevelsup == 0 && var.varattno > 0;
                    Shape::Var(
                        is_plain.then_some(Var { relation: var.varno as usize, column: var.varattno })?,
                    )
                }
                NodeTag::T_Const => {
                    let constant = &*node.cast::<pg_sys::Const>();
                    let datum = (!constant.constisnull).then_some(constant.constvalue);
                    Shape::Constant(Constant { type_oid: constant.consttype, datum })
                }
                NodeTag::T_OpExpr => {
                    let call = &*node.cast::<pg_sys::OpExpr>();
                    Shape::Operator(binary(call.opno, call.inputcollid, call.args)?)
                }
                NodeTag::T_ScalarArrayOpExpr => {
                    let call = &*node.cast::<pg_sys::ScalarArrayOpExpr>();
                    Shape::Quantified {
                        operator: binary(call.opno, call.inputcollid, call.args)?,
                        is_any: call.useOr,
                    }
                }
                NodeTag::T_BoolExpr => {
                    let boolean = &*node.cast::<pg_sys::BoolExpr>();
                    match boolean.boolop {
                        pg_sys::BoolExprType::AND_EXPR => Shape::And(Expr::list(boolean.args).collect()),
                        pg_sys::BoolExprType::OR_EXPR => Shape::Or(Expr::list(boolean.args).collect()),
                        _ => Shape::Not(Expr::list(boolean.args).next()?),
                    }
                }
                NodeTag::T_NullTest => {
                    let test = &*node.cast::<pg_sys::NullTest>();
                    let argument = Expr::new(test.arg.cast()).filter(|_| !test.argisrow)?;
                    Shape::NullTest { argument, is_null: test.nulltesttype == pg_sys::NullTestType::IS_NULL }
                }
                NodeTag::T_SubPlan => {
                    let subplan = &*node.cast::<pg_sys::SubPlan>();
                    let is_any =
                        subplan.subLinkType == pg_sys::SubLinkType::ANY_SUBLINK && subplan.parParam.is_null();
                    Shape::AnySubquery {
                        test: Expr::new(subplan.testexpr).filter(|_| is_any)?,
                        plan: subplan.plan_id as usize,
                    }
                }
                // A correlated EXISTS comes with the same test as an uncorrelated IN.
                NodeTag::T_AlternativeSubPlan => {
                    Expr::list((*node.cast::<pg_sys::AlternativeSubPlan>()).subplans).last()?.read_shape()?
                }
                _ => return None,
            })
        }
    }

    /// For `x = a OR x = b ...`, `x` and the other operands. PostgreSQL 18 lets an index search for those as for a list.
    pub fn as_list(self) -> Option<(Expr, Vec<Expr>)> {
        let Shape::Or(terms) = cfg!(feature = "pg18").then(|| self.shape())? else { return None };
        let sides = |term: Expr| {
            let Shape::Operator(operator) = term.shape() else { return None };
            let is_fixed = |side: Expr| side.columns().next().is_none();
            let sides = [(operator.left, operator.right), (operator.right, operator.left)];
            sides.into_iter().find(|sides| is_fixed(sides.1) && operator.is_equality())
        };
        let (operands, values): (Vec<Expr>, Vec<Expr>) =
            terms.into_iter().map(sides).collect::<Option<_>>()?;
        operands.iter().all(|operand| operand.equals(operands[0])).then(|| (operands[0], values))
    }

    pub fn as_constant(self) -> Option<Constant> {
        if let Shape::Constant(constant) = self.shape() { Some(constant) } else { None }
    }

    /// The number of the parameter that it is, if a subquery or an outer row sets that.
    pub fn internal_parameter(self) -> Option<i32> {
        // SAFETY: the tag names the struct.
        let parameter = unsafe { cast::<pg_sys::Param>(self.stripped().as_ptr(), NodeTag::T_Param) }?;
        (parameter.paramkind == pg_sys::ParamKind::PARAM_EXEC).then_some(parameter.paramid)
    }

    pub fn as_var(self) -> Option<Var> {
        let is_var = self.stripped().type_ == NodeTag::T_Var;
        if let Shape::Var(var) = is_var.then(|| self.shape())? { Some(var) } else { None }
    }

    pub fn is_parameter(self) -> bool {
        self.stripped().type_ == NodeTag::T_Param
    }

    /// Whether it is `$1` or the like, which a plan still has only if it is generic.
    pub fn is_statement_parameter(self) -> bool {
        // SAFETY: the tag names the struct.
        let parameter = unsafe { cast::<pg_sys::Param>(self.stripped().as_ptr(), NodeTag::T_Param) };
        parameter.is_some_and(|parameter| parameter.paramkind == pg_sys::ParamKind::PARAM_EXTERN)
    }

    pub fn type_oid(self) -> Oid {
        // SAFETY: a valid expression.
        unsafe { pg_sys::exprType(self.as_ptr()) }
    }

    pub fn is_array(self) -> bool {
        // SAFETY: a catalog lookup of a type in use.
        unsafe { pg_sys::get_base_element_type(self.type_oid()) != Oid::INVALID }
    }

    pub fn collation(self) -> Oid {
        // SAFETY: a valid expression.
        unsafe { pg_sys::exprCollation(self.as_ptr()) }
    }

    /// A cache key for the results of running it, unless they can change from one statement to the next.
    pub fn cache_key(self) -> Option<u64> {
        if self.needs_folding() {
            return None;
        }
        // SAFETY: an expression, whose text is freed with the planner's memory.
        let text =
            unsafe { std::ffi::CStr::from_ptr(pg_sys::nodeToString(self.as_ptr().cast())) }.to_str().ok()?;
        let pieces = text
            .split(":location ")
            .map(|piece| piece.trim_start_matches(|letter: char| letter.is_ascii_digit()));
        Some(key_of(&pieces.collect::<Vec<_>>()))
    }

    /// Whether it has a parameter or a function that is not immutable.
    pub fn needs_folding(self) -> bool {
        // SAFETY: a valid expression.
        self.nodes().any(Expr::is_parameter) || unsafe { pg_sys::contain_mutable_functions(self.as_ptr()) }
    }

    /// The expression and all that it is made of. It does not recurse, so any depth is safe.
    pub fn nodes(self) -> impl Iterator<Item = Expr> {
        type Pending = SmallVec<[Expr; 8]>;
        #[pgrx::pg_guard]
        unsafe extern "C-unwind" fn note(child: *mut pg_sys::Node, pending: *mut c_void) -> bool {
            // SAFETY: the walker passes null or a node, and the list that it was given.
            unsafe { (*pending.cast::<Pending>()).extend(Expr::new(child)) };
            false
        }
        let mut pending: Pending = smallvec::smallvec![self];
        let nodes = std::iter::from_fn(move || {
            let node = pending.pop()?;
            if !matches!(node.type_, NodeTag::T_Var | NodeTag::T_Const) {
                // SAFETY: a valid node, whose children the walker only reports.
                unsafe {
                    pg_sys::expression_tree_walker(node.as_ptr(), Some(note), (&raw mut pending).cast())
                };
            }
            Some(node)
        });
        nodes.filter(|node| node.type_ != NodeTag::T_List)
    }

    /// The distinct columns that the expression reads, if it reads no parameter, whole row or system column.
    pub fn inputs(self) -> Option<Vec<Var>> {
        let mut inputs = Vec::new();
        for leaf in self.nodes().filter(|node| matches!(node.type_, NodeTag::T_Var | NodeTag::T_Param)) {
            let var = leaf.as_var()?;
            if !inputs.contains(&var) {
                inputs.push(var);
            }
        }
        Some(inputs)
    }

    /// The plain columns in any expression, with repeats.
    pub fn columns(self) -> impl Iterator<Item = Var> {
        self.nodes().filter(|node| node.type_ == NodeTag::T_Var).filter_map(Expr::as_var)
    }

    /// Whether it can neither fail nor otherwise tell of the values that it is run on.
    pub fn is_leakproof(self) -> bool {
        // SAFETY: a valid expression.
        !unsafe { pg_sys::contain_leaked_vars(self.as_ptr()) }
    }

    /// Whether it reads its columns only for their size in bytes, which the server knows without fetching them.
    pub fn reads_only_sizes(self) -> bool {
        let is_size = |node: &Expr| {
            // SAFETY: the tag names the struct, whose arguments are expressions.
            unsafe { cast::<pg_sys::FuncExpr>(node.as_ptr(), NodeTag::T_FuncExpr) }.is_some_and(|call| {
                [pg_sys::F_OCTET_LENGTH_TEXT, pg_sys::F_OCTET_LENGTH_BYTEA, pg_sys::F_LENGTH_BYTEA].contains(&call.funcid.to_u32())
                    // SAFETY: as above.
                    && unsafe { Expr::list(call.args) }.all(|argument| argument.as_var().is_some())
            })
        };
        self.nodes().filter(is_size).count() == self.columns().count()
    }

    /// The size of its constants of variable length, uncompressed.
    pub fn constant_bytes(self) -> usize {
        // SAFETY: the tag names the struct, and the length tells that the datum is a varlena.
        let bytes = |node: Expr| unsafe {
            let constant = cast::<pg_sys::Const>(node.as_ptr(), NodeTag::T_Const)?;
            (constant.constlen == -1 && !constant.constisnull)
                .then(|| pg_sys::toast_raw_datum_size(constant.constvalue))
        };
        self.nodes().filter_map(bytes).sum()
    }
}

#[derive(Clone, Copy)]
pub struct Constant {
    type_oid: Oid,
    pub(in crate::pg) datum: Option<Datum>,
}

impl Constant {
    pub fn is_null(&self) -> bool {
        self.datum.is_none()
    }

    /// Reads the value as its own type under `collation`.
    pub fn with_value<T>(
        &self,
        collation: Oid,
        read: impl FnOnce(ValueType, Value) -> Option<T>,
    ) -> Option<T> {
        let (value_type, mut scratch) = (ValueType::new(self.type_oid, collation)?, Vec::new());
        // SAFETY: the datum has that type, and belongs to a constant of the plan.
        let value = self.datum.map_or(Value::Null, |datum| unsafe { value_type.value(datum, &mut scratch) });
        read(value_type, value)
    }

    /// The elements, if the constant is an array.
    pub fn elements(&self) -> Option<Vec<Constant>> {
        let (mut length, mut by_value, mut alignment) = (0, false, 0);
        let (mut datums, mut nulls, mut count) = (std::ptr::null_mut(), std::ptr::null_mut(), 0);
        // SAFETY: the constant is checked to be an array, and is taken apart with its own element type.
        unsafe {
            let type_oid =
                Some(pg_sys::get_base_element_type(self.type_oid)).filter(|&oid| oid != Oid::INVALID)?;
            let array = pg_sys::pg_detoast_datum(self.datum?.cast_mut_ptr());
            pg_sys::get_typlenbyvalalign(type_oid, &mut length, &mut by_value, &mut alignment);
            pg_sys::deconstruct_array(
                array.cast(),
                type_oid,
                length.into(),
                by_value,
                alignment,
                &mut datums,
                &mut nulls,
                &mut count,
            );
            let element =
                |index| Constant { type_oid, datum: (!*nulls.add(index)).then(|| *datums.add(index)) };
            Some((0..count as usize).map(element).collect())
        }
    }

    /// The keys and string values in a `jsonb` constant.
    pub fn json_strings(&self) -> Vec<Vec<u8>> {
        let Some(datum) = self.datum.filter(|_| self.type_oid == pg_sys::JSONBOID) else { return Vec::new() };
        let mut strings = Vec::new();
        // SAFETY: the constant is a jsonb. The iterator fills `value` for each of the tokens matched.
        unsafe {
            use pg_sys::JsonbIteratorToken::{WJB_DONE, WJB_ELEM, WJB_KEY, WJB_VALUE};
            let document = pg_sys::pg_detoast_datum(datum.cast_mut_ptr()).cast::<pg_sys::Jsonb>();
            let mut iterator = pg_sys::JsonbIteratorInit(&raw mut (*document).root);
            let mut value = pg_sys::JsonbValue::default();
            loop {
                match pg_sys::JsonbIteratorNext(&mut iterator, &mut value, false) {
                    WJB_DONE => return strings,
                    WJB_KEY | WJB_VALUE | WJB_ELEM if value.type_ == pg_sys::jbvType::jbvString => {
                        strings.push(
                            std::slice::from_raw_parts(
                                value.val.string.val.cast(),
                                value.val.string.len as usize,
                            )
                            .to_vec(),
                        );
                    }
                    _ => {}
                }
            }
        }
    }
}

handle!(
    /// Expressions that the planner knows to be equal.
    EquivalenceClass,
    pg_sys::EquivalenceClass
);

impl EquivalenceClass {
    /// The members that are expressions of the query's own relations, not of their partitions.
    fn own_members(self) -> impl Iterator<Item = pg_sys::EquivalenceMember> {
        // SAFETY: the list holds members.
        unsafe { pointers::<pg_sys::EquivalenceMember>(self.ec_members).map(|member| *member) }
            .filter(|member| !member.em_is_child)
    }

    pub fn members(self) -> impl Iterator<Item = Expr> {
        // SAFETY: each member has an expression.
        self.own_members().filter_map(|member| unsafe { Expr::new(member.em_expr.cast()) })
    }

    /// For each member, the relations that it reads.
    pub fn member_relations(self) -> impl Iterator<Item = impl Iterator<Item = usize>> {
        // SAFETY: each member's own set.
        self.own_members().map(|member| unsafe { super::handles::members(member.em_relids) })
    }

    pub fn has_family(self, btree_family: Oid) -> bool {
        // SAFETY: a list of OIDs.
        unsafe { oids(self.ec_opfamilies) }.any(|family| family == btree_family)
    }

    pub fn relations(self) -> impl Iterator<Item = usize> {
        // SAFETY: the class's own set.
        unsafe { super::handles::members(self.ec_relids) }
    }
}
