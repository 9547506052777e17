//! Decides which code may run on sampled values while planning: only what `allow_list.txt` names, and what
//! a superuser has added with `cardest.trusted_functions`.

use crate::pg::expr::{Expr, Shape};
use crate::pg::trust::{CompiledFunction, TypeCode, is_built_in};
use crate::pg::types::ValueType;
use crate::settings;
use cardest_core::util::hash::Map;
use cardest_core::util::patterns::{is_simple_regex, matches_wildcards};
use cardest_core::value::{Kind, Value};
use pgrx::pg_sys::Oid;
use std::cell::RefCell;

/// The executor recurses, so a larger expression could exhaust a stack that the query itself would not.
pub const MAX_NODES: usize = 400;
/// Types nested deeper than this are not looked into.
const MAX_TYPE_DEPTH: usize = 8;

/// The sections of the list, in order.
#[derive(Clone, Copy, PartialEq)]
enum Allowed {
    Always,
    WithSimplePattern,
    OnConstants,
}

fn listed(function: &CompiledFunction) -> Option<Allowed> {
    let symbol = match function.library.as_str() {
        "" => function.symbol.clone(),
        library => format!("{library}:{}", function.symbol),
    };
    let is_its_pattern =
        |pattern: &str| pattern.contains(':') == symbol.contains(':') && matches_wildcards(pattern, &symbol);
    let sections = include_str!("allow_list.txt").split("\n[").skip(1);
    let mut rules = sections.zip([Allowed::Always, Allowed::WithSimplePattern, Allowed::OnConstants]);
    let found = rules.find(|(section, _)| {
        let lines = section.lines().skip(1).filter(|line| !line.starts_with('#'));
        lines.flat_map(str::split_whitespace).any(is_its_pattern)
    });
    found.map(|rule| rule.1)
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
    if known == Some(Allowed::Always) {
        return known;
    }
    let trusted = settings::trusted_functions();
    let is_trusted = |function: CompiledFunction| {
        let qualified = format!("{}.{}", function.schema, function.name);
        let mut patterns = trusted.split(',').map(str::trim);
        patterns.any(|pattern| {
            matches_wildcards(pattern, if pattern.contains('.') { &qualified } else { &function.name })
        })
    };
    if !trusted.is_empty() && CompiledFunction::find(oid).is_some_and(is_trusted) {
        Some(Allowed::Always)
    } else {
        known
    }
}

pub fn allows_function(oid: Oid) -> bool {
    allowed(oid) == Some(Allowed::Always)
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
    match TypeCode::of(type_oid) {
        TypeCode::Scalar(functions) => !is_compared || functions.into_iter().all(allows_function),
        TypeCode::Container { elements, functions } => {
            depth > 0
                && functions.into_iter().all(allows_function)
                && elements.into_iter().all(|element| is_type_known(element, true, depth - 1))
        }
        TypeCode::Unknown => false,
    }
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
    is_known(expr, |_, _| true)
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
