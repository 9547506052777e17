//! Decides which code may run on sampled values while planning: only what `allow_list.txt` names, and what
//! a superuser has added with `cardest.trusted_functions`.

use super::code::{CompiledFunction, TypeCode, is_built_in};
use crate::pg::nodes::expr::{Expr, Shape};
use crate::pg::values::types::ValueType;
use cardest_core::util::hash::Map;
use cardest_core::util::patterns::is_simple_regex;
use cardest_core::value::{Kind, Value};
use pgrx::GucSetting;
use pgrx::pg_sys::Oid;
use std::cell::RefCell;
use std::ffi::CString;

/// The executor recurses, so a larger expression could exhaust a stack that the query itself would not.
pub const MAX_NODES: usize = 400;
/// Types nested deeper than this are not looked into.
const MAX_TYPE_DEPTH: usize = 8;
/// The most that a trusted function is taken to cost, in calls of a simple operator.
const TRUSTED_COST: f64 = 4.0;

pub static TRUSTED_FUNCTIONS: GucSetting<Option<CString>> = GucSetting::<Option<CString>>::new(Some(c""));

/// The sections of the list, in order.
#[derive(Clone, Copy, PartialEq)]
enum Allowed {
    Always,
    WithSimplePattern,
    OnConstants,
    InFrom,
}

fn listed(function: &CompiledFunction) -> Option<Allowed> {
    let symbol = match function.library.as_str() {
        "" => function.symbol.clone(),
        library => format!("{library}:{}", function.symbol),
    };
    let sections = include_str!("allow_list.txt").split("\n[").skip(1);
    let rules = [Allowed::Always, Allowed::WithSimplePattern, Allowed::OnConstants, Allowed::InFrom];
    let (_, rule) = sections.zip(rules).find(|(section, _)| {
        let lines = section.lines().skip(1).filter(|line| !line.starts_with('#') && line.contains(&symbol));
        lines.flat_map(str::split_whitespace).any(|listed| listed == symbol)
    })?;
    (function.returns_set == (rule == Allowed::InFrom)).then_some(rule)
}

fn allowed(oid: Oid) -> Option<Allowed> {
    thread_local!(static BUILT_IN: RefCell<Map<Oid, Option<Allowed>>> = RefCell::default());
    let known = BUILT_IN.with_borrow(|known| known.get(&oid).copied()).unwrap_or_else(|| {
        let rule = CompiledFunction::find(oid).as_ref().and_then(listed);
        if is_built_in(oid) {
            BUILT_IN.with_borrow_mut(|known| known.insert(oid, rule));
        }
        rule
    });
    if known != Some(Allowed::Always) && is_trusted(oid) { Some(Allowed::Always) } else { known }
}

fn is_trusted(oid: Oid) -> bool {
    let Some(trusted) = TRUSTED_FUNCTIONS.get().filter(|patterns| !patterns.is_empty()) else { return false };
    CompiledFunction::find(oid).filter(|function| !function.returns_set).is_some_and(|function| {
        let qualified = format!("{}.{}", function.schema, function.name);
        // Only the symbol tells overloads apart, such as PostGIS's on geography, which read a table.
        let symbol = format!("{}:{}", function.library, function.symbol);
        trusted.to_string_lossy().split(',').map(str::trim).any(|pattern| {
            let name = if pattern.contains('.') { &qualified } else { &function.name };
            wildmatch::WildMatch::new(pattern).matches(if pattern.contains(':') { &symbol } else { name })
        })
    })
}

/// By how much the expression's trusted functions are declared to cost more than they are vouched to. PostGIS
/// declares up to 10,000 to get parallel plans, which would leave a budget of three calls.
pub fn overstated_cost(expr: Expr) -> f64 {
    let functions = expr.nodes().filter_map(Expr::code).flat_map(|code| code.functions);
    let trusted = functions.filter(|&oid| is_trusted(oid)).filter_map(CompiledFunction::find);
    trusted.map(|function| (function.cost - TRUSTED_COST).max(0.0)).sum()
}

pub fn allows_function(oid: Oid) -> bool {
    allowed(oid) == Some(Allowed::Always)
}

/// Whether a function may be run once, on constants.
pub fn allows_once(oid: Oid) -> bool {
    allowed(oid).is_some_and(|rule| rule != Allowed::InFrom)
}

pub fn allows_in_from(oid: Oid) -> bool {
    allowed(oid) == Some(Allowed::InFrom)
}

/// Whether values of the type may be compared and hashed.
pub fn allows_type(value_type: &ValueType) -> bool {
    value_type.kind != Kind::Opaque || is_type_known(value_type.base, true, MAX_TYPE_DEPTH)
}

/// A function on an array, a range or a row may compare its elements, so those count as compared.
fn is_type_known(type_oid: Oid, is_compared: bool, depth: usize) -> bool {
    if ValueType::new(type_oid, Oid::INVALID).is_some_and(|value_type| value_type.kind != Kind::Opaque) {
        return true;
    }
    let Some(code) = TypeCode::of(type_oid) else { return false };
    // The elements come first, since the server would wait for a locked row type among them.
    code.elements.iter().all(|&element| depth > 0 && is_type_known(element, true, depth - 1))
        && (!is_compared && code.elements.is_empty() || code.functions().all(allows_function))
}

/// Whether the expression may be run on any values of its columns.
pub fn allows(expr: Expr) -> bool {
    is_known(expr, |node, rule| match (rule, node.shape()) {
        (Allowed::Always, _) => true,
        (Allowed::WithSimplePattern, Shape::Operator(operator)) => {
            let Shape::Constant(pattern) = operator.right.shape() else { return false };
            let is_simple =
                |_, value: Value| Some(matches!(value, Value::Bytes(bytes) if is_simple_regex(bytes)));
            pattern.with_value(Oid::INVALID, is_simple) == Some(true)
        }
        _ => false,
    })
}

/// Whether the parts of the expression that read no column may be run, once.
pub fn allows_folding(expr: Expr) -> bool {
    is_known(expr, |_, rule| rule != Allowed::InFrom)
}

fn is_known(expr: Expr, permits: impl Fn(Expr, Allowed) -> bool) -> bool {
    expr.nodes().enumerate().all(|(count, node)| {
        count < MAX_NODES
            && node.code().is_some_and(|code| {
                code.functions
                    .into_iter()
                    .all(|function| allowed(function).is_some_and(|rule| permits(node, rule)))
                    && is_type_known(node.type_oid(), code.compares, MAX_TYPE_DEPTH)
            })
    })
}
