//! The query algebra that walks run over.

use super::source::RowSource;
use crate::value::ColumnId;
use std::rc::Rc;

/// An index into a walk's bindings.
pub type Variable = usize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Binding {
    Unbound,
    /// Joins with nothing, but is one value to `Distinct`.
    Null,
    /// A value's hash, or a row's number in its source.
    Value(u64),
}

impl Binding {
    pub fn value(self) -> Option<u64> {
        if let Binding::Value(value) = self { Some(value) } else { None }
    }
}

impl From<Option<u64>> for Binding {
    fn from(value: Option<u64>) -> Self {
        value.map_or(Binding::Null, Binding::Value)
    }
}

pub type BindingTest = Rc<dyn Fn(&[Binding]) -> bool>;
/// `None` rejects the answer.
pub type Expression = Rc<dyn Fn(&[Binding]) -> Option<Binding>>;

/// The rows of one source. A column whose variable is already bound is looked up, and any other binds it.
#[derive(Clone)]
pub struct Scan {
    pub source: Rc<dyn RowSource>,
    pub columns: Vec<(ColumnId, Variable)>,
    /// Takes the row's number.
    pub row: Option<Variable>,
}

/// A bag of answers, each of which binds some variables.
///
/// Every part sees what was bound before it, as in a lateral join. So a variable that `Project` hides, or
/// that only the right side of `Minus` binds, must occur nowhere else.
#[derive(Clone)]
pub enum Query {
    Scan(Scan),
    /// Walked in this order.
    Join(Vec<Query>),
    /// The branches bind the same variables, and duplicates stay.
    Union(Vec<Query>),
    /// A union in which only one branch ever has answers, so that a walk tries each and need not choose.
    Cases(Vec<Query>),
    /// The answers on the left for which the right has none.
    Minus(Box<Query>, Box<Query>),
    Filter(Box<Query>, BindingTest),
    /// If the variable is already bound, the two values must be equal.
    Bind(Box<Query>, Variable, Expression),
    Project(Box<Query>, Vec<Variable>),
    /// The input may depend on earlier bindings only through the variables that it returns.
    Distinct(Box<Query>),
}

impl Query {
    /// One answer that binds nothing.
    pub const UNIT: Query = Query::Join(Vec::new());

    pub fn minus(self, right: Query) -> Self {
        Query::Minus(self.into(), right.into())
    }

    pub fn filter(self, test: impl Fn(&[Binding]) -> bool + 'static) -> Self {
        Query::Filter(self.into(), Rc::new(test))
    }

    pub fn bind(self, variable: Variable, value: impl Fn(&[Binding]) -> Option<Binding> + 'static) -> Self {
        Query::Bind(self.into(), variable, Rc::new(value))
    }

    pub fn project(self, variables: Vec<Variable>) -> Self {
        Query::Project(self.into(), variables)
    }

    pub fn distinct(self) -> Self {
        Query::Distinct(self.into())
    }

    /// The variables that an answer binds, ascending.
    pub fn variables(&self) -> Vec<Variable> {
        let mut variables = match self {
            Query::Scan(scan) => scan.columns.iter().map(|column| column.1).chain(scan.row).collect(),
            Query::Join(parts) | Query::Union(parts) | Query::Cases(parts) => {
                parts.iter().flat_map(Query::variables).collect()
            }
            Query::Minus(input, _) | Query::Filter(input, _) | Query::Distinct(input) => input.variables(),
            Query::Bind(input, variable, _) => [input.variables(), vec![*variable]].concat(),
            Query::Project(_, variables) => variables.clone(),
        };
        variables.sort_unstable();
        variables.dedup();
        variables
    }

    /// Calls `visit` on the query and on all of its parts.
    pub(super) fn for_each_part(&self, visit: &mut impl FnMut(&Query)) {
        visit(self);
        match self {
            Query::Scan(_) => {}
            Query::Join(parts) | Query::Union(parts) | Query::Cases(parts) => {
                parts.iter().for_each(|part| part.for_each_part(visit))
            }
            Query::Minus(left, right) => [left, right].iter().for_each(|side| side.for_each_part(visit)),
            Query::Filter(input, _)
            | Query::Bind(input, ..)
            | Query::Project(input, _)
            | Query::Distinct(input) => input.for_each_part(visit),
        }
    }
}
