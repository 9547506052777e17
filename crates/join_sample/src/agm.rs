//! The bound of Atserias, Grohe and Marx, for relations that may repeat a combination of join keys.

use cardest_core::graph::hypergraph::{ClassSet, Hypergraph};
use cardest_core::util::relation_set::RelationSet;
use microlp::{ComparisonOp, OptimizationDirection, Problem};

#[derive(Clone, Copy, Debug)]
pub struct Size {
    pub rows: f64,
    /// The most rows that agree on all of the relation's join keys.
    pub repeats: f64,
}

/// A fractional edge cover: a fraction for each relation, such that those in any class sum to 1 or more.
pub struct Cover {
    /// In the order of the relations.
    pub fractions: Vec<f64>,
    /// The product of `rows ^ share * repeats ^ (1 - share)`, which bounds the join by Finner's inequality.
    pub bound: f64,
}

impl Cover {
    /// The cover of `classes` with the least bound. `sizes` are in the order of `relations`.
    pub fn best(hypergraph: &Hypergraph, relations: RelationSet, classes: ClassSet, sizes: &[Size]) -> Self {
        let positions = |class: usize| {
            let members = hypergraph.members(class);
            relations.iter().enumerate().filter(move |entry| members.contains(entry.1)).map(|entry| entry.0)
        };
        let mut problem = Problem::new(OptimizationDirection::Minimize);
        let cost = |size: &Size| (size.rows.max(1.0) / size.repeats.max(1.0)).ln();
        let variables: Vec<_> = sizes.iter().map(|size| problem.add_var(cost(size), (0.0, 1.0))).collect();
        for class in classes.iter() {
            let terms: Vec<_> = positions(class).map(|position| (variables[position], 1.0)).collect();
            problem.add_constraint(terms, ComparisonOp::Ge, 1.0);
        }
        let mut fractions: Vec<f64> = match problem.solve() {
            Ok(solution) => variables.iter().map(|&variable| solution[variable].clamp(0.0, 1.0)).collect(),
            Err(_) => vec![1.0; sizes.len()],
        };
        // The solver meets constraints only to a tolerance, and the bound needs them met.
        for class in classes.iter() {
            let missing = (1.0 - positions(class).map(|position| fractions[position]).sum::<f64>()).max(0.0);
            positions(class)
                .for_each(|position| fractions[position] = (fractions[position] + missing).min(1.0));
        }
        let factor =
            |(size, fraction): (&Size, &f64)| size.rows.powf(*fraction) * size.repeats.powf(1.0 - fraction);
        Self { bound: sizes.iter().zip(&fractions).map(factor).product(), fractions }
    }
}
