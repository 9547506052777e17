//! The query algebra that walks run over.

use super::source::RowSource;
use crate::value::ColumnId;
use std::rc::Rc;

/// An index into a walk's bindings.
pub type Variable = usize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Binding {
    Unbound,
    /// Joins with nothing.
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
/// Every part sees what was bound before it, as in a lateral join. So a variable that only the inside of
/// `NotExists` binds must occur nowhere else.
#[derive(Clone)]
pub enum Query {
    Scan(Scan),
    /// Walked in this order.
    Join(Vec<Query>),
    /// The branches bind the same variables, and duplicates stay.
    Union(Vec<Query>),
    /// A union in which only one branch ever has answers, so that a walk tries each and need not choose.
    Cases(Vec<Query>),
    /// One answer that binds nothing, unless the query has any.
    NotExists(Box<Query>),
    /// One answer that binds nothing, if the test passes.
    Filter(BindingTest),
    /// If the variable is already bound, the two values must be equal.
    Bind(Variable, Expression),
}

impl Query {
    pub fn not_exists(query: Query) -> Self {
        Query::NotExists(query.into())
    }

    pub fn filter(test: impl Fn(&[Binding]) -> bool + 'static) -> Self {
        Query::Filter(Rc::new(test))
    }

    pub fn bind(variable: Variable, value: impl Fn(&[Binding]) -> Option<Binding> + 'static) -> Self {
        Query::Bind(variable, Rc::new(value))
    }
}
