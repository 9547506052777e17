//! Repeats experiments of Müller's *Selected Problems in Cardinality Estimation* on data generated as it
//! describes, and prints the results beside its figures, as Markdown.

mod bloom_grid;
mod bucket_sketches;
mod intersections;
mod join_data;
mod solver_time;
mod translation_grids;

fn main() {
    solver_time::report();
    bucket_sketches::report(std::env::args().any(|own| own == "--smoke"));
    translation_grids::report();
}

fn print_table(title: &str, method: &str, header: &[&str], rows: impl IntoIterator<Item = Vec<String>>) {
    println!("## {title}\n\n{method}\n\n| {} |\n|{}", header.join(" | "), "--:|".repeat(header.len()));
    rows.into_iter().for_each(|row| println!("| {} |", row.join(" | ")));
    println!();
}

fn quantile(values: &mut [f64], fraction: f64) -> f64 {
    values.sort_unstable_by(f64::total_cmp);
    values[((values.len() - 1) as f64 * fraction).round() as usize]
}

/// The thesis's error measure: negative for an underestimate, and one less than the q-error in size.
fn signed_error(estimate: f64, truth: f64) -> f64 {
    let (estimate, truth) = (estimate.max(1.0), truth.max(1.0));
    (estimate - truth) / estimate.min(truth)
}

fn q_error(estimate: f64, truth: f64) -> f64 {
    1.0 + signed_error(estimate, truth).abs()
}
