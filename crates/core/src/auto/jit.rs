//! Whether compiling a plan's expressions repays. PostgreSQL goes by the plan's whole cost, which a right count can
//! raise without adding work that compiled code would speed up.

/// What compiled code saves on one expression for one row, and takes to make: a scan of six million rows with a dozen
/// expressions gains a quarter of a second, and is compiled in some 3 ms.
const SAVED_MICROS: f64 = 0.004;
const COMPILING_MICROS: f64 = 250.0;
/// With inlining and optimization, compiling takes this many times as long.
const OPTIMIZING_FACTOR: f64 = 15.0;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Compilation {
    None,
    Plain,
    Optimized,
}

/// The most that repays. Each of `nodes` has the rows that go into it, and its expressions.
pub fn most_repaid(nodes: impl Iterator<Item = (f64, usize)>) -> Compilation {
    let [saved, compiling] = nodes.fold([0.0; 2], |[saved, compiling], (rows, expressions)| {
        // Taking a row apart counts as one more.
        let expressions = expressions as f64 + 1.0;
        [saved + rows * expressions * SAVED_MICROS, compiling + expressions * COMPILING_MICROS]
    });
    match saved / compiling {
        ..1.0 => Compilation::None,
        ..OPTIMIZING_FACTOR => Compilation::Plain,
        _ => Compilation::Optimized,
    }
}
