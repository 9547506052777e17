//! The q-error of every join of an executed plan, since the lower ones decide its shape.

use pg_test::q_error;
use serde_json::Value;

/// For a plan of EXPLAIN (ANALYZE, FORMAT JSON). Only joins that ran once and to their end have a true count.
pub fn join_errors(plan: &Value) -> Vec<f64> {
    let mut errors = Vec::new();
    collect(plan, true, &mut errors);
    errors
}

fn collect(node: &Value, is_drained: bool, errors: &mut Vec<f64>) {
    let number = |field: &str| node[field].as_f64().unwrap_or_default();
    if is_drained && node["Join Type"].is_string() && number("Actual Loops") == 1.0 {
        errors.push(q_error(number("Plan Rows"), number("Actual Rows")));
    }
    for child in node["Plans"].as_array().into_iter().flatten() {
        collect(child, drains(node, is_drained, child), errors);
    }
}

/// Whether `node` is sure to read `child` to its end.
fn drains(node: &Value, is_drained: bool, child: &Value) -> bool {
    let is = |value: &Value, names: &[&str]| names.iter().any(|name| value == name);
    if is(&child["Parent Relationship"], &["InitPlan", "SubPlan"]) {
        return false;
    }
    match node["Node Type"].as_str().unwrap_or_default() {
        "Sort" | "Hash" => true,
        "Aggregate" if is(&node["Strategy"], &["Plain", "Hashed"]) => true,
        "Limit" | "Merge Join" => false,
        // An empty hash table ends the join.
        "Hash Join" => is_drained && node["Plans"][1]["Actual Rows"].as_f64() != Some(0.0),
        "Nested Loop" if child["Parent Relationship"] == "Inner" => {
            is_drained && node["Inner Unique"] != true && !is(&node["Join Type"], &["Semi", "Anti"])
        }
        _ => is_drained,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::json;

    fn join(kind: &str, estimate: f64, loops: u32, children: Value) -> Value {
        json!({"Node Type": kind, "Join Type": "Inner", "Plan Rows": estimate, "Actual Rows": 10,
               "Actual Loops": loops, "Plans": children})
    }

    #[test]
    fn joins_that_were_cut_short_or_repeated_are_left_out() {
        let leaf = |estimate, loops| join("Hash Join", estimate, loops, json!([]));
        let sorted = json!({"Node Type": "Sort", "Plans": [leaf(40.0, 1)]});
        let merged = join("Merge Join", 30.0, 1, json!([sorted, leaf(50.0, 1)]));
        let top = join("Nested Loop", 20.0, 1, json!([merged, leaf(60.0, 10)]));
        assert_eq!(join_errors(&top), [2.0, 3.0, 4.0]);
        assert_eq!(join_errors(&json!({"Node Type": "Limit", "Plans": [top]})), [4.0]);
    }
}
