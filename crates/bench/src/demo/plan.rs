//! Executed plans in brief, side by side.

use crate::report::whole;
use serde_json::Value;

const NAME_WIDTH: usize = 36;
const COLUMN_WIDTH: usize = NAME_WIDTH + 20;

/// Nodes that only hold or pass on the rows of their child.
const SILENT_NODES: [&str; 5] = ["Hash", "Materialize", "Memoize", "Sort", "Bitmap Index Scan"];

fn line(name: &str, estimated: &str, actual: &str) -> String {
    format!("{name:<NAME_WIDTH$.NAME_WIDTH$}{estimated:>10}{actual:>10}")
}

fn bounds(node: &Value, mut depth: usize, lines: &mut Vec<String>) {
    let kind = node["Node Type"].as_str().unwrap_or_default();
    if !SILENT_NODES.contains(&kind) {
        let number = |field: &str| node[field].as_f64().unwrap_or_default();
        let mut name = " ".repeat(depth) + &kind.replace(" Only", "").replace(" Heap", "");
        if let Some(table) = node["Relation Name"].as_str() {
            name += &format!(" {table}");
        }
        if number("Actual Loops") > 1.0 {
            name += &format!(" x{}", whole(number("Actual Loops")));
        }
        lines.push(line(&name, &whole(number("Plan Rows")), &whole(number("Actual Rows"))));
        depth += 1;
    }
    for child in node["Plans"].as_array().into_iter().flatten() {
        bounds(child, depth, lines);
    }
}

/// Two plans of EXPLAIN (ANALYZE, FORMAT JSON), each under its title.
pub fn side_by_side(plans: [(&str, &Value); 2]) -> String {
    let [left, right] = plans.map(|(title, plan)| {
        let mut lines = vec![line(title, "estimated", "true"), "-".repeat(COLUMN_WIDTH)];
        bounds(plan, 0, &mut lines);
        lines
    });
    let row = |number: usize| {
        let [left, right] = [&left, &right].map(|lines| lines.get(number).map_or("", String::as_str));
        format!("  {left:<COLUMN_WIDTH$}    {right}").trim_end().to_owned() + "\n"
    };
    (0..left.len().max(right.len())).map(row).collect()
}
