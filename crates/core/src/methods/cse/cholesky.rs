//! Solves the small dense systems of the solver's steps, in place.

/// Replaces `values` by the solution. `matrix` is the lower triangle of a positive definite matrix, row
/// after row. An unknown that the others determine to within rounding is left at zero.
pub fn solve_symmetric(matrix: &mut [f64], values: &mut [f64]) {
    let start = |row: usize| row * (row + 1) / 2;
    // The factor replaces the matrix, with the reciprocals on its diagonal.
    for row in 0..values.len() {
        let (above, rest) = matrix.split_at_mut(start(row));
        let current = &mut rest[..=row];
        for column in 0..row {
            let other = &above[start(column)..=start(column) + column];
            current[column] = (current[column] - dot(&current[..column], &other[..column])) * other[column];
        }
        let pivot = current[row] - dot(&current[..row], &current[..row]);
        current[row] = if pivot > 1e-14 * current[row] && pivot > 0.0 { pivot.sqrt().recip() } else { 0.0 };
        values[row] = (values[row] - dot(&current[..row], &values[..row])) * current[row];
    }
    for row in (0..values.len()).rev() {
        let factor = &matrix[start(row)..=start(row) + row];
        let solved = values[row] * factor[row];
        values[row] = solved;
        values[..row].iter_mut().zip(factor).for_each(|(value, entry)| *value -= entry * solved);
    }
}

/// Four sums at once, which the compiler may not arrange by itself for floats.
#[inline]
fn dot(a: &[f64], b: &[f64]) -> f64 {
    let ((a_fours, a_rest), (b_fours, b_rest)) = (a.as_chunks::<4>(), b.as_chunks::<4>());
    let mut sums = [0.0; 4];
    for (a, b) in a_fours.iter().zip(b_fours) {
        sums = std::array::from_fn(|lane| sums[lane] + a[lane] * b[lane]);
    }
    a_rest.iter().zip(b_rest).fold(sums[0] + sums[2] + (sums[1] + sums[3]), |sum, (a, b)| sum + a * b)
}
