//! Finds the pairs of columns that depend on each other most, from the pilot sample.

use super::Histogram;

/// Few enough that the pilot fills every combination.
const CLASSES: usize = 12;

/// Every pair of columns that vary, as indexes with the lesser first, by falling mutual information.
pub fn ranked_pairs(columns: &[(&Histogram, &[f64])]) -> Vec<(usize, usize)> {
    let classes: Vec<Vec<u8>> = columns.iter().map(|(histogram, pilot)| classify(histogram, pilot)).collect();
    let entropies: Vec<f64> = classes.iter().map(|rows| entropy(rows.iter().map(|&c| c.into()))).collect();
    let varying: Vec<usize> = (0..columns.len()).filter(|&column| entropies[column] > 1e-9).collect();
    let mut pairs = Vec::new();
    for (position, &first) in varying.iter().enumerate() {
        for &second in &varying[position + 1..] {
            let rows = classes[first].iter().zip(&classes[second]);
            let joint = entropy(rows.map(|(&a, &b)| usize::from(a) * CLASSES + usize::from(b)));
            pairs.push((entropies[first] + entropies[second] - joint, first, second));
        }
    }
    pairs.sort_by(|a, b| b.0.total_cmp(&a.0));
    pairs.into_iter().map(|(_, first, second)| (first, second)).collect()
}

/// Groups neighbouring cells into classes, of which NULL has the first to itself.
fn classify(histogram: &Histogram, pilot: &[f64]) -> Vec<u8> {
    let edges = &histogram.edges;
    let class =
        |&position: &f64| (edges.cell(edges.bucket(position)) * (CLASSES - 1)).div_ceil(edges.cells() - 1);
    pilot.iter().map(|position| class(position) as u8).collect()
}

/// With Miller and Madow's correction, or else columns of many values would all seem dependent.
fn entropy(outcomes: impl Iterator<Item = usize>) -> f64 {
    let mut counts = [0u32; CLASSES * CLASSES];
    outcomes.for_each(|outcome| counts[outcome] += 1);
    let rows = f64::from(counts.iter().sum::<u32>().max(1));
    let fractions = counts.iter().filter(|&&count| count > 0).map(|&count| f64::from(count) / rows);
    fractions.map(|fraction| 0.5 / rows - fraction * fraction.ln()).sum::<f64>() - 0.5 / rows
}
