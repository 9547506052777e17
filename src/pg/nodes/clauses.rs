//! Aggregates, windows, ORDER BY and LIMIT, as far as a subquery's sample follows them.

use super::expr::{Expr, Strategy};
use super::handles::{cast, cells, pointers};
use super::query::Query;
use crate::pg::calls::is_built_in;
use crate::pg::values::types::ValueType;
use cardest_core::derive::Order;
use cardest_core::value::Value;
use pgrx::pg_sys::{self, NodeTag, Oid};
use std::ffi::CStr;

#[derive(Clone, Copy)]
pub enum Aggregate {
    /// Of the rows, or of those in which an expression is not NULL.
    Count(Option<Expr>),
    CountDistinct(Expr),
    Sum(Expr),
    Mean(Expr),
    /// The first value in an order: `min`, `max`, `bool_and` or `bool_or`.
    First(Order<Expr>),
    /// All values, in an array.
    Array(Expr),
}

impl Aggregate {
    pub fn argument(self) -> Option<Expr> {
        match self {
            Self::Count(argument) => argument,
            Self::CountDistinct(argument)
            | Self::Sum(argument)
            | Self::Mean(argument)
            | Self::Array(argument) => Some(argument),
            Self::First(order) => Some(order.column),
        }
    }
}

/// `row_number`, `rank` or `dense_rank`.
pub struct Ranking {
    pub partition_by: Vec<Expr>,
    pub order: Option<Order<Expr>>,
    /// The greatest rank that is returned, if the planner has moved such a filter into the window.
    pub last_rank: Option<f64>,
}

/// The name of a function that came with the server.
pub(in crate::pg) fn built_in_name(function: Oid) -> Option<String> {
    // SAFETY: a catalog lookup that returns a new string, or null.
    unsafe {
        let name = is_built_in(function).then(|| pg_sys::get_func_name(function).as_ref())??;
        Some(CStr::from_ptr(name).to_string_lossy().into_owned())
    }
}

impl Expr {
    pub fn is_aggregate(self) -> bool {
        self.type_ == NodeTag::T_Aggref
    }

    /// A FILTER becomes part of the argument, since all but `array_agg` pass over NULL.
    pub fn aggregate(self) -> Option<Aggregate> {
        // SAFETY: the tag names the struct, whose arguments are target entries.
        let (call, argument) = unsafe {
            let call = cast::<pg_sys::Aggref>(self.as_ptr(), NodeTag::T_Aggref)?;
            let first = pointers::<pg_sys::TargetEntry>(call.args).next();
            (call, first.and_then(|entry| Expr::new((*entry).expr.cast())))
        };
        // SAFETY: an expression, or null.
        let filter = unsafe { Expr::new(call.aggfilter.cast()) };
        let argument = filter.map(|filter| argument.unwrap_or(filter).only_if(filter)).or(argument);
        let first = |is_descending| Some(Aggregate::First(Order { column: argument?, is_descending }));
        let is_distinct = !call.aggdistinct.is_null();
        Some(match built_in_name(call.aggfnoid)?.as_str() {
            "count" if is_distinct => Aggregate::CountDistinct(argument?),
            "count" => Aggregate::Count(argument),
            "sum" if !is_distinct => Aggregate::Sum(argument?),
            "avg" if !is_distinct => Aggregate::Mean(argument?),
            "min" | "bool_and" | "every" => first(false)?,
            "max" | "bool_or" => first(true)?,
            "array_agg" if filter.is_none() => Aggregate::Array(argument?),
            _ => return None,
        })
    }

    fn number(self) -> Option<f64> {
        let read =
            |_, value: Value| if let Value::Integer(number) = value { Some(number as f64) } else { None };
        self.as_constant()?.with_value(Oid::INVALID, read)
    }
}

impl Query {
    pub fn having(self) -> impl Iterator<Item = Expr> {
        // SAFETY: the planner has made it a list.
        unsafe { Expr::list(self.havingQual.cast()) }
    }

    /// The first key of ORDER BY.
    pub fn order_by(self) -> Option<Order<Expr>> {
        self.first_key(self.sortClause)
    }

    fn first_key(self, clauses: *mut pg_sys::List) -> Option<Order<Expr>> {
        let column = *self.expressions_of(clauses)?.first()?;
        // SAFETY: a list of such clauses.
        let oid = unsafe { (*pointers::<pg_sys::SortGroupClause>(clauses).next()?).sortop };
        let operator =
            super::expr::Operator { oid, collation: column.collation(), left: column, right: column };
        let strategy = operator.strategy(&ValueType::new(column.type_oid(), column.collation())?)?;
        Some(Order { column, is_descending: strategy == Strategy::Greater })
    }

    /// OFFSET and LIMIT, if they are constants.
    pub fn offset_and_limit(self) -> Option<(f64, f64)> {
        // SAFETY: expressions, or null.
        let number = |node, otherwise| match unsafe { Expr::new(node) } {
            Some(expr) if !expr.as_constant()?.is_null() => expr.number().filter(|&number| number >= 0.0),
            _ => Some(otherwise),
        };
        Some((number(self.limitOffset, 0.0)?, number(self.limitCount, f64::INFINITY)?))
    }

    /// The keys of each grouping set. The planner must have expanded them, as it has once it has grouped.
    pub fn grouping_sets(self) -> Option<Vec<Vec<Expr>>> {
        // SAFETY: each set is checked to be a list of references into the target list.
        let keys = |set: *mut pg_sys::List| unsafe {
            let key = |cell: &pg_sys::ListCell| {
                Expr::new((*pg_sys::get_sortgroupref_tle(cell.int_value as u32, self.targetList)).expr.cast())
            };
            set.as_ref()
                .is_none_or(|set| set.type_ == NodeTag::T_IntList)
                .then(|| cells(set).iter().map(key).collect())?
        };
        // SAFETY: a list of nodes.
        (!self.groupingSets.is_null()).then(|| unsafe { pointers(self.groupingSets) }.map(keys).collect())?
    }

    /// What `expr` ranks by, if it is such a call.
    pub fn ranking(self, expr: Expr) -> Option<Ranking> {
        // SAFETY: the tag names the struct, and the query has its window.
        let (call, window) = unsafe {
            let call = cast::<pg_sys::WindowFunc>(expr.as_ptr(), NodeTag::T_WindowFunc)?;
            let mut windows = pointers::<pg_sys::WindowClause>(self.windowClause).map(|window| &*window);
            (call, windows.find(|window| window.winref == call.winref)?)
        };
        built_in_name(call.winfnoid)
            .filter(|name| ["row_number", "rank", "dense_rank"].contains(&name.as_str()))?;
        let last_rank = |(oid, bound): (Oid, Expr)| {
            // SAFETY: a catalog lookup of an operator in use.
            let name = built_in_name(unsafe { pg_sys::get_opcode(oid) })?;
            Some(bound.number()? - f64::from(name.ends_with("lt") || name.ends_with("gt")))
        };
        Some(Ranking {
            partition_by: self.expressions_of(window.partitionClause).unwrap_or_default(),
            order: self.first_key(window.orderClause),
            last_rank: run_conditions(call, window).into_iter().filter_map(last_rank).reduce(f64::min),
        })
    }
}

/// The operator and the bound of each condition under which a window stops.
#[cfg(any(feature = "pg15", feature = "pg16"))]
fn run_conditions(_: &pg_sys::WindowFunc, window: &pg_sys::WindowClause) -> Vec<(Oid, Expr)> {
    let parts = |condition: Expr| {
        let super::expr::Shape::Operator(operator) = condition.shape() else { return None };
        Some((
            operator.oid,
            if operator.left.as_constant().is_some() { operator.left } else { operator.right },
        ))
    };
    // SAFETY: a list of expressions.
    unsafe { Expr::list(window.runCondition) }.filter_map(parts).collect()
}

#[cfg(not(any(feature = "pg15", feature = "pg16")))]
fn run_conditions(call: &pg_sys::WindowFunc, _: &pg_sys::WindowClause) -> Vec<(Oid, Expr)> {
    // SAFETY: a list of such conditions, each with its bound.
    unsafe {
        let conditions = pointers::<pg_sys::WindowFuncRunCondition>(call.runCondition);
        conditions.filter_map(|own| Some(((*own).opno, Expr::new((*own).arg.cast())?))).collect()
    }
}
