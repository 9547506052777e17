//! Makes expressions, and copies of them in which some parts are replaced.

use super::expr::{Expr, Operator};
use super::handles::list_of;
use crate::pg::values::types::{DatumBuffer, ValueType};
use cardest_core::tree::Var;
use cardest_core::value::Value;
use pgrx::pg_sys::{self, Datum, Node, Oid};
use std::ffi::c_void;

type Mutator = unsafe extern "C-unwind" fn(*mut Node, *mut c_void) -> *mut Node;

// An error may jump over the frames that call these, which therefore hold nothing with a destructor.
unsafe extern "C-unwind" {
    #[cfg_attr(not(feature = "pg15"), link_name = "expression_tree_mutator_impl")]
    fn expression_tree_mutator(node: *mut Node, mutator: Mutator, context: *mut c_void) -> *mut Node;
    fn datumCopy(value: Datum, is_by_value: bool, length: i32) -> Datum;
    fn equal(a: *const c_void, b: *const c_void) -> bool;
}

unsafe extern "C-unwind" fn replace(node: *mut Node, pairs: *mut c_void) -> *mut Node {
    // SAFETY: the pairs that `replacing` passes.
    unsafe {
        let all = *pairs.cast::<&[(Expr, Expr)]>();
        match all.iter().find(|pair| equal(node.cast(), pair.0.as_ptr().cast())) {
            Some(pair) => pair.1.as_ptr(),
            None => expression_tree_mutator(node, replace, pairs),
        }
    }
}

impl Expr {
    /// A copy in which the second of each pair stands for the first. It recurses, so the caller limits the size.
    pub fn replacing(self, mut pairs: &[(Expr, Expr)]) -> Expr {
        // SAFETY: valid expressions, of which only a copy is changed.
        unsafe {
            let copy = pg_sys::ffi::pg_guard_ffi_boundary(|| replace(self.as_ptr(), (&raw mut pairs).cast()));
            Expr::new(copy).unwrap_or(self)
        }
    }

    /// A copy that the executor can run: see `placeholder_contents`. It recurses, so the caller limits the size.
    pub fn without_placeholders(self) -> Expr {
        let pairs: Vec<_> =
            self.nodes().filter_map(|node| Some((node, node.placeholder_contents()?))).collect();
        if pairs.is_empty() { self } else { self.replacing(&pairs).without_placeholders() }
    }

    pub fn equals(self, other: Expr) -> bool {
        // SAFETY: valid expressions.
        unsafe { pg_sys::equal(self.as_ptr().cast(), other.as_ptr().cast()) }
    }

    /// A copy that reads `relation` where this reads range table index 1.
    pub fn of_relation(self, relation: usize) -> Expr {
        // SAFETY: only the copy is changed.
        unsafe {
            let copy = pg_sys::copyObjectImpl(self.as_ptr().cast()).cast();
            pg_sys::ChangeVarNodes(copy, 1, relation as i32, 0);
            Expr::new(copy).unwrap_or(self)
        }
    }

    /// A column of this expression's type.
    pub fn as_column(self, Var { relation, column }: Var) -> Expr {
        // SAFETY: a valid expression, and a new node.
        unsafe {
            let modifier = pg_sys::exprTypmod(self.as_ptr());
            let var =
                pg_sys::makeVar(relation as i32, column, self.type_oid(), modifier, self.collation(), 0);
            Expr::new(var.cast()).expect("a new node")
        }
    }

    /// `CASE WHEN condition THEN self END`.
    pub fn only_if(self, condition: Expr) -> Expr {
        let header = |type_| pg_sys::Expr { type_ };
        let branch = new_node(pg_sys::CaseWhen {
            xpr: header(pg_sys::NodeTag::T_CaseWhen),
            expr: condition.as_ptr().cast(),
            result: self.as_ptr().cast(),
            location: -1,
        });
        new_node(pg_sys::CaseExpr {
            xpr: header(pg_sys::NodeTag::T_CaseExpr),
            casetype: self.type_oid(),
            casecollid: self.collation(),
            args: list_of([branch.as_ptr()]),
            defresult: self.as_null().as_ptr().cast(),
            location: -1,
            ..Default::default()
        })
    }

    /// NULL of this expression's type.
    pub fn as_null(self) -> Expr {
        constant(self.type_oid(), self.collation(), None)
    }

    /// A constant of this expression's type. `None` if that does not hold values as `value_type` does.
    pub fn with_value(self, value: Value, value_type: &ValueType) -> Option<Expr> {
        let datum = copied(self.type_oid(), value, value_type)?;
        Some(constant(self.type_oid(), self.collation(), datum))
    }

    /// The same for an expression that is an array of such values, or for an array of expressions like this one.
    pub fn with_elements<'a>(
        self,
        is_array: bool,
        values: impl Iterator<Item = Value<'a>>,
        value_type: &ValueType,
    ) -> Option<Expr> {
        // SAFETY: catalog lookups, and an array of datums of its element type.
        unsafe {
            let (element, array) = match is_array {
                true => (pg_sys::get_element_type(self.type_oid()), self.type_oid()),
                false => (self.type_oid(), pg_sys::get_array_type(self.type_oid())),
            };
            if element == Oid::INVALID || array == Oid::INVALID {
                return None;
            }
            let datums: Vec<_> =
                values.map(|value| copied(element, value, value_type)).collect::<Option<_>>()?;
            let (mut datums, mut nulls): (Vec<Datum>, Vec<bool>) =
                datums.into_iter().map(|datum| (datum.unwrap_or(Datum::null()), datum.is_none())).unzip();
            let (mut length, mut by_value, mut alignment) = (0, false, 0);
            pg_sys::get_typlenbyvalalign(element, &mut length, &mut by_value, &mut alignment);
            let (mut count, mut first) = (datums.len() as i32, 1);
            let (datums, nulls) = (datums.as_mut_ptr(), nulls.as_mut_ptr());
            let made = pg_sys::construct_md_array(
                datums,
                nulls,
                1,
                &mut count,
                &mut first,
                element,
                length.into(),
                by_value,
                alignment,
            );
            Some(constant(array, self.collation(), Some(made.into())))
        }
    }
}

impl Operator {
    /// `left operator ANY (array)`.
    pub fn with_any_of(&self, array: Expr) -> Expr {
        new_node(pg_sys::ScalarArrayOpExpr {
            xpr: pg_sys::Expr { type_: pg_sys::NodeTag::T_ScalarArrayOpExpr },
            opno: self.oid,
            opfuncid: self.function().into(),
            useOr: true,
            inputcollid: self.collation,
            args: list_of([self.left.as_ptr(), array.as_ptr()]),
            location: -1,
            ..Default::default()
        })
    }
}

/// Moves one of the server's expression structs into the current memory context.
fn new_node<T>(contents: T) -> Expr {
    // SAFETY: the callers in this file fill it as the parser does.
    unsafe {
        let node = pg_sys::palloc(size_of::<T>()).cast::<T>();
        node.write(contents);
        Expr::new(node.cast()).expect("a new node")
    }
}

/// The value as a datum of `type_oid` in the current memory context, or as `Some(None)` if it is NULL.
fn copied(type_oid: Oid, value: Value, value_type: &ValueType) -> Option<Option<Datum>> {
    let target = ValueType::new(type_oid, value_type.collation)
        .filter(|found| found.family() == value_type.family())?;
    if value == Value::Null {
        return Some(None);
    }
    let (mut buffer, mut length, mut by_value) = (DatumBuffer::default(), 0, false);
    let datum = target.datum(value, &mut buffer)?;
    // SAFETY: a datum of that type.
    unsafe {
        pg_sys::get_typlenbyval(type_oid, &mut length, &mut by_value);
        Some(Some(pg_sys::ffi::pg_guard_ffi_boundary(|| datumCopy(datum, by_value, length.into()))))
    }
}

fn constant(type_oid: Oid, collation: Oid, datum: Option<Datum>) -> Expr {
    let (mut length, mut by_value) = (0, false);
    // SAFETY: a datum of that type, which lives as long as the node.
    unsafe {
        pg_sys::get_typlenbyval(type_oid, &mut length, &mut by_value);
        let value = datum.unwrap_or(Datum::null());
        let node =
            pg_sys::makeConst(type_oid, -1, collation, length.into(), value, datum.is_none(), by_value);
        Expr::new(node.cast()).expect("a new node")
    }
}
