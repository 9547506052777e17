//! Aggregates, windows, ORDER BY and LIMIT, as far as a subquery's sample follows them.

use super::expr::{Expr, Shape};
use super::handles::{cast, cells, pointers};
use super::query::Query;
use crate::pg::calls::is_built_in;
use crate::pg::values::types::ValueType;
use cardest_core::derive::{Order, Ties};
use cardest_core::tree::{Function, Strategy};
use cardest_core::value::Value;
use pgrx::pg_sys::{self, NodeTag, Oid};
use std::ffi::CStr;

pub enum Window {
    /// `last_rank` is the greatest that is returned, if the planner has moved such a filter into the window.
    Ranking { partition: Vec<Expr>, order: Vec<Order<Expr>>, ties: Ties, last_rank: f64 },
    /// Of a whole partition.
    Aggregate { partition: Vec<Expr>, function: Function, argument: Option<Expr> },
}

/// A FILTER becomes part of the argument, since all of these pass over NULL.
fn call(
    function: Oid,
    argument: Option<Expr>,
    filter: Option<Expr>,
    is_distinct: bool,
) -> Option<(Function, Option<Expr>)> {
    let function = match built_in_name(function)?.as_str() {
        "count" if is_distinct => Function::CountDistinct,
        "count" => Function::Count,
        "sum" if !is_distinct => Function::Sum,
        "avg" if !is_distinct => Function::Mean,
        "min" | "bool_and" | "every" => Function::Least,
        "max" | "bool_or" => Function::Greatest,
        _ => return None,
    };
    Some((function, filter.map(|filter| argument.unwrap_or(filter).only_if(filter)).or(argument)))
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

    pub fn is_window_function(self) -> bool {
        self.type_ == NodeTag::T_WindowFunc
    }

    /// The node of an aggregate, its first argument and its FILTER.
    fn aggregate_parts<'a>(self) -> Option<(&'a pg_sys::Aggref, Option<Expr>, Option<Expr>)> {
        // SAFETY: the tag names the struct, whose arguments are target entries.
        unsafe {
            let node = cast::<pg_sys::Aggref>(self.as_ptr(), NodeTag::T_Aggref)?;
            let first = pointers::<pg_sys::TargetEntry>(node.args).next();
            Some((
                node,
                first.and_then(|entry| Expr::new((*entry).expr.cast())),
                Expr::new(node.aggfilter.cast()),
            ))
        }
    }

    pub fn aggregate(self) -> Option<(Function, Option<Expr>)> {
        let (node, argument, filter) = self.aggregate_parts()?;
        call(node.aggfnoid, argument, filter, !node.aggdistinct.is_null())
    }

    /// The argument of `array_agg`.
    pub fn aggregated_element(self) -> Option<Expr> {
        let (node, argument, None) = self.aggregate_parts()? else { return None };
        argument.filter(|_| built_in_name(node.aggfnoid).is_some_and(|name| name == "array_agg"))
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

    pub fn order_by(self) -> Vec<Order<Expr>> {
        self.sort_keys(self.sortClause)
    }

    /// As far as they are in the default order of their types.
    fn sort_keys(self, clauses: *mut pg_sys::List) -> Vec<Order<Expr>> {
        let key = |(column, clause): (Expr, *mut pg_sys::SortGroupClause)| {
            // SAFETY: one of the list's clauses.
            let oid = unsafe { (*clause).sortop };
            let operator =
                super::expr::Operator { oid, collation: column.collation(), left: column, right: column };
            let strategy = operator.strategy(&ValueType::new(column.type_oid(), column.collation())?)?;
            Some(Order { column, is_descending: strategy == Strategy::Greater })
        };
        // SAFETY: a list of such clauses.
        self.expressions_of(clauses)
            .into_iter()
            .flatten()
            .zip(unsafe { pointers(clauses) })
            .map_while(key)
            .collect()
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

    pub fn window(self, expr: Expr) -> Option<Window> {
        // SAFETY: the tag names the struct, and the query has its window.
        let (call, window) = unsafe {
            let call = cast::<pg_sys::WindowFunc>(expr.as_ptr(), NodeTag::T_WindowFunc)?;
            let mut windows = pointers::<pg_sys::WindowClause>(self.windowClause).map(|window| &*window);
            (call, windows.find(|window| window.winref == call.winref)?)
        };
        let partition = self.expressions_of(window.partitionClause).unwrap_or_default();
        let ties = match built_in_name(call.winfnoid)?.as_str() {
            "row_number" => Ties::Apart,
            "rank" => Ties::WithGaps,
            "dense_rank" => Ties::Dense,
            _ => {
                // SAFETY: expressions, or null.
                let (argument, filter) =
                    unsafe { (Expr::list(call.args).next(), Expr::new(call.aggfilter.cast())) };
                let is_whole = window.orderClause.is_null()
                    && window.frameOptions as u32 & pg_sys::FRAMEOPTION_NONDEFAULT == 0;
                let (function, argument) =
                    self::call(call.winfnoid, argument, filter, false).filter(|_| is_whole)?;
                return Some(Window::Aggregate { partition, function, argument });
            }
        };
        let last_rank = |condition: Expr| {
            let Shape::Operator(operator) = condition.shape() else { return None };
            let name = built_in_name(operator.function().into())?;
            Some(
                operator.left.number().or_else(|| operator.right.number())?
                    - f64::from(name.ends_with("lt") || name.ends_with("gt")),
            )
        };
        let last_rank =
            self.run_conditions(expr).into_iter().filter_map(last_rank).fold(f64::INFINITY, f64::min);
        Some(Window::Ranking { partition, order: self.sort_keys(window.orderClause), ties, last_rank })
    }

    /// The conditions on a window function that the planner has moved into its window.
    #[cfg(any(feature = "pg15", feature = "pg16"))]
    pub fn run_conditions(self, call: Expr) -> Vec<Expr> {
        // SAFETY: the query's windows, each with a list of expressions.
        let all = unsafe {
            pointers::<pg_sys::WindowClause>(self.windowClause)
                .flat_map(|window| Expr::list((*window).runCondition))
        };
        all.filter(|condition| condition.nodes().any(|node| node.equals(call))).collect()
    }

    #[cfg(not(any(feature = "pg15", feature = "pg16")))]
    pub fn run_conditions(self, call: Expr) -> Vec<Expr> {
        // SAFETY: the tag names the struct, which has a list of such conditions, each with its bound.
        unsafe {
            let condition = |condition: &pg_sys::WindowFuncRunCondition| {
                let (function, bound) = (call.as_ptr().cast(), condition.arg);
                let (left, right) = if condition.wfunc_left { (function, bound) } else { (bound, function) };
                Expr::new(
                    pg_sys::make_opclause(
                        condition.opno,
                        pg_sys::BOOLOID,
                        false,
                        left,
                        right,
                        Oid::INVALID,
                        condition.inputcollid,
                    )
                    .cast(),
                )
            };
            let node = cast::<pg_sys::WindowFunc>(call.as_ptr(), NodeTag::T_WindowFunc);
            node.into_iter()
                .flat_map(|node| pointers(node.runCondition))
                .filter_map(|moved| condition(&*moved))
                .collect()
        }
    }
}
