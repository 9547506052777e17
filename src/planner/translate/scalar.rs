//! PostgreSQL's expressions, as the core's.

use super::comparison::Comparisons;
use super::data_type::{self, value_type};
use super::{Translator, needles, parameter};
use crate::pg::calls::{self, Evaluator, MAX_NODES, Outcome};
use crate::pg::nodes::expr::{EquivalenceClass, Expr, Operator, Shape};
use crate::pg::planner::{Clause, Root};
use crate::pg::values::types::ValueType;
use cardest_core::filter::Selection;
use cardest_core::synopsis::Table;
use cardest_core::tree::{
    self, Code, Column, Comparison, Expression, Parameter, ParameterValue, Program, Strategy, Type, Var,
};
use cardest_core::util::cache::unique_key;
use cardest_core::value::Value;
use pgrx::pg_sys::Oid;
use std::any::Any;
use std::cell::OnceCell;
use std::rc::{Rc, Weak};

/// Where an expression stands in the query, which decides how PostgreSQL estimates and compares it.
#[derive(Clone, Copy)]
enum Origin {
    Restriction(Clause),
    JoinClause(Clause),
    Member(EquivalenceClass),
    Operand { collation: Oid },
    Other(Expr),
}

pub struct Scalar {
    translator: Weak<Translator>,
    root: Root,
    expr: Expr,
    origin: Origin,
    folded: OnceCell<Option<Expr>>,
}

impl Scalar {
    pub(super) fn new(translator: &Rc<Translator>, root: Root, expr: Expr) -> Self {
        Self {
            translator: Rc::downgrade(translator),
            root,
            expr,
            origin: Origin::Other(expr),
            folded: OnceCell::new(),
        }
    }

    /// An expression without parameters.
    pub fn plain(root: Root, expr: Expr) -> tree::Expr {
        Rc::new(Self {
            translator: Weak::new(),
            root,
            expr,
            origin: Origin::Other(expr),
            folded: OnceCell::new(),
        })
    }

    /// A restriction of which only the constants are read.
    pub(super) fn of_indexed(root: Root, clause: Clause) -> tree::Expr {
        Rc::new(Self {
            translator: Weak::new(),
            root,
            expr: clause.expr(),
            origin: Origin::Restriction(clause),
            folded: OnceCell::new(),
        })
    }

    pub fn of_restriction(translator: &Rc<Translator>, root: Root, clause: Clause) -> tree::Expr {
        Rc::new(Self { origin: Origin::Restriction(clause), ..Self::new(translator, root, clause.expr()) })
    }

    pub(super) fn of_join_clause(translator: &Rc<Translator>, root: Root, clause: Clause) -> tree::Expr {
        Rc::new(Self { origin: Origin::JoinClause(clause), ..Self::new(translator, root, clause.expr()) })
    }

    pub(super) fn in_class(self, class: EquivalenceClass) -> Self {
        Self { origin: Origin::Member(class), ..self }
    }

    /// Another expression for the same value.
    pub(super) fn rewritten(&self, expr: Expr) -> Self {
        Self { translator: self.translator.clone(), expr, folded: OnceCell::new(), ..*self }
    }

    pub(super) fn into_expr(self) -> tree::Expr {
        Rc::new(self)
    }

    pub fn of(expr: &tree::Expr) -> &Self {
        (&**expr as &dyn Any).downcast_ref().expect("the only kind of expression")
    }

    pub fn expr(&self) -> Expr {
        self.expr
    }

    pub fn restriction(&self) -> Option<Clause> {
        if let Origin::Restriction(clause) = self.origin { Some(clause) } else { None }
    }

    /// The expression with its bound parameters and stable functions evaluated, if all its code is known.
    pub fn folded(&self) -> Option<Expr> {
        *self.folded.get_or_init(|| fold(self.root, self.expr))
    }

    /// The expression with a column for each part of it that one of `columns` holds, if there is such a part.
    fn reading(&self, columns: &[Column]) -> Option<Expr> {
        let pair = |column: &Column| {
            let held = Self::of(column.holds.as_ref()?).expr;
            Some((held, held.as_column(column.var)))
        };
        let pairs: Vec<_> = columns.iter().filter_map(pair).collect();
        let is_small = !pairs.is_empty() && self.expr.nodes().nth(MAX_NODES).is_none();
        is_small.then(|| self.expr.without_placeholders().replacing(&pairs))
    }

    fn folded_over(&self, columns: &[Column]) -> Option<Expr> {
        self.reading(columns).map_or_else(|| self.folded(), |expr| fold(self.root, expr))
    }

    fn operand(&self, expr: Expr, collation: Oid) -> tree::Expr {
        Rc::new(Self { origin: Origin::Operand { collation }, ..self.rewritten(expr) })
    }
}

pub fn fold(root: Root, expr: Expr) -> Option<Expr> {
    let expr = expr.nodes().nth(MAX_NODES).is_none().then(|| expr.without_placeholders())?;
    if expr.needs_folding() { calls::fold(root, expr) } else { calls::allows_folding(expr).then_some(expr) }
}

impl Expression for Scalar {
    fn as_column(&self) -> Option<Var> {
        self.expr.as_var()
    }

    fn is_constant(&self) -> bool {
        self.expr.as_constant().is_some()
    }

    fn as_comparison(&self) -> Option<Comparison> {
        let (expr, is_negated) =
            if let Shape::Not(negated) = self.expr.shape() { (negated, true) } else { (self.expr, false) };
        let (operator, is_list, is_all) = match expr.shape() {
            Shape::Operator(operator) => (operator, false, false),
            Shape::Quantified { operator, is_any } => (operator, true, !is_any),
            Shape::AnySubquery { test, .. } => match test.shape() {
                Shape::Operator(operator) if operator.right.is_parameter() => {
                    (Operator { right: expr, ..operator }, true, false)
                }
                _ => return None,
            },
            _ => return None,
        };
        let strategy =
            match operator.strategy(&ValueType::new(operator.left.type_oid(), operator.collation)?)? {
                Strategy::NotEqual if is_all => Strategy::Equal,
                strategy => (!is_all).then_some(strategy)?,
            };
        let [left, right] =
            [operator.left, operator.right].map(|side| self.operand(side, operator.collation));
        Some(Comparison { left, strategy, right, is_list, is_negated: is_negated != is_all })
    }

    fn alternatives(&self) -> Option<Vec<tree::Expr>> {
        let Shape::Or(terms) = self.expr.shape() else { return None };
        Some(terms.into_iter().map(|term| self.rewritten(term).into_expr()).collect())
    }

    fn columns(&self) -> Vec<Var> {
        self.expr.columns().collect()
    }

    fn data_type(&self) -> Option<Type> {
        match self.origin {
            Origin::Member(class) => data_type::of(self.expr, class.ec_collation)
                .filter(|found| class.has_family(value_type(found).btree_family())),
            Origin::Operand { collation } => data_type::of(self.expr, collation),
            _ => data_type::of(self.expr, self.expr.collation()),
        }
    }

    fn cost(&self) -> f64 {
        self.root.relative_cost(self.expr)
    }

    fn is_leakproof(&self) -> bool {
        self.folded().is_some_and(Expr::is_leakproof)
    }

    fn stock_selectivity(&self, others: &[tree::Expr]) -> f64 {
        match self.origin {
            Origin::Restriction(clause) => {
                let others = others.iter().filter_map(|other| Self::of(other).restriction());
                self.root.stock_selectivity(&[clause].into_iter().chain(others).collect::<Vec<_>>())
            }
            Origin::JoinClause(clause) => self.root.stock_join_selectivity(clause),
            Origin::Other(expr) => {
                others.iter().map(|other| other.stock_selectivity(&[])).product::<f64>()
                    * self.root.selectivity_of(expr)
            }
            Origin::Member(_) | Origin::Operand { .. } => 1.0,
        }
    }

    fn has_statistics(&self) -> bool {
        matches!(self.expr.shape(), Shape::Operator(operator) if operator.left.as_var().is_some())
    }

    fn bind(
        &self,
        value_of: &mut dyn FnMut(&Parameter, bool) -> Option<ParameterValue>,
    ) -> Option<tree::Expr> {
        let has_subqueries =
            self.root.subplan_roots().next().is_some() && self.expr.nodes().nth(MAX_NODES).is_none();
        let translator = self.translator.upgrade().filter(|_| has_subqueries)?;
        let is_searched = |node| {
            self.expr.nodes().any(|list| matches!(list.shape(), Shape::Quantified { operator, .. } if operator.right.stripped() == node))
        };
        let pair = |node: Expr| {
            let found = translator.parameter(self.root, node)?;
            let value = value_of(&found, node.is_array() && !is_searched(node))?;
            Some((node, parameter::bound(node, found.binding, &value)?))
        };
        let pairs: Vec<_> =
            self.expr.nodes().filter(|&node| node == node.stripped()).filter_map(pair).collect();
        (!pairs.is_empty()).then(|| self.rewritten(self.expr.replacing(&pairs)).into_expr())
    }

    fn as_parameter(&self) -> Option<Parameter> {
        self.translator.upgrade()?.parameter(self.root, self.expr.stripped())
    }

    fn select(&self, table: &Table, columns: &[Column]) -> Option<Selection> {
        let comparisons = Comparisons { table, columns };
        comparisons
            .select(self.reading(columns).unwrap_or(self.expr))
            .or_else(|| comparisons.select(self.folded_over(columns)?))
    }

    fn find_in<'a>(&self, columns: &'a [Column]) -> Option<&'a Column> {
        Column::find(columns, self.expr.as_var().or_else(|| self.reading(columns)?.as_var())?)
    }

    fn compile(&self, columns: &[Column]) -> Option<Program> {
        /// Patterns and containment compare each piece of the constant, of about this size, with each of the value.
        const CONSTANT_BYTES_PER_OPERATOR: f64 = 256.0;
        /// With a larger constant, such as a country's border, PostGIS's own estimate beats the few calls that are left.
        const MAX_TRUSTED_COST: f64 = 64.0;
        let expr = self.folded_over(columns)?;
        let inputs: Vec<Column> = expr
            .inputs()?
            .into_iter()
            .map(|var| Column::find(columns, var).cloned())
            .collect::<Option<_>>()?;
        let types: Vec<_> = inputs.iter().map(|input| (input.var, value_type(&input.data_type))).collect();
        let code =
            Box::new(Compiled(Evaluator::new(expr, &types)?, self.data_type().as_ref().map(value_type)));
        let overstated = calls::overstated_cost(expr);
        let cost = (self.root.relative_cost(expr) - overstated).max(1.0)
            * (expr.constant_bytes() as f64 / CONSTANT_BYTES_PER_OPERATOR).max(1.0);
        (overstated == 0.0 || cost <= MAX_TRUSTED_COST).then(|| Program {
            inputs,
            code,
            key: expr.cache_key().unwrap_or_else(unique_key),
            cost,
            needles: needles::of(expr),
        })
    }

    fn listed_keys(&self, data_type: &Type) -> Option<Vec<u64>> {
        let first_term = if let Shape::Or(terms) = self.expr.shape() { terms[0] } else { self.expr };
        let (Shape::Operator(operator) | Shape::Quantified { operator, .. }) = first_term.shape() else {
            return None;
        };
        let column_type = value_type(data_type);
        if operator.strategy(&column_type) != Some(Strategy::Equal) || !calls::allows_type(&column_type) {
            return None;
        }
        let hash = |listed: ValueType, value: Value| {
            (listed.family() == column_type.family()).then(|| listed.hash(value))
        };
        let constants = super::restricted::Restricted::new(self.restriction()?)?.values?.into_iter();
        let hashes: Option<Vec<_>> =
            constants.map(|constant| constant?.with_value(operator.collation, hash)).collect();
        Some(hashes?.into_iter().flatten().collect())
    }
}

/// With the type of its result.
struct Compiled(Evaluator, Option<ValueType>);

impl Code for Compiled {
    fn test(&mut self, values: &[Value]) -> Option<bool> {
        self.0.test(values)
    }

    fn compute(&mut self, values: &[Value], read: &mut dyn FnMut(Value)) -> Option<()> {
        match self.0.compute(values, &self.1?, &mut *read) {
            Outcome::Value(()) => {}
            Outcome::Failed => read(Value::Null),
            Outcome::Abandoned => return None,
        }
        Some(())
    }
}
