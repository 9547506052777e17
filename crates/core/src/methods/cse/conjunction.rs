//! Combines the terms of a conjunction, their pairs and the sample into one selectivity.

use super::belief::{Belief, MIN_SELECTIVITY};
use super::evidence::{Evidence, Prefix, Z_999};
use super::solver::{Constraint, Minterm, maximize_entropy, sum_over_supersets};
use super::term::Term;
use crate::estimate::Z_95;
use crate::synopsis::Table;
use crate::util::bitmap::Bitmap;
use std::rc::Rc;

/// The solver's work doubles with each term, so further ones are grouped.
const MAX_TERMS: usize = 10;
/// How far off maximum entropy tends to be, as the standard deviation of the logarithm: when pair
/// histograms cover every pair of terms, and when they cover none.
const MODEL_SPREAD: (f64, f64) = (0.4, 1.0);
/// The solution lands on the bound nearest to independence, so wide bounds on a pair would bias it.
const PAIR_Z: f64 = 0.25;
/// The model's errors have heavier tails than a normal distribution.
const TAIL_ALLOWANCE: f64 = 1.5;

pub struct Conjunction<'a> {
    pub table: &'a Table,
    pub sample: &'a Prefix<'a>,
    /// How many sampled rows to look at for each count.
    pub enough_rows: usize,
}

impl Conjunction<'_> {
    /// `passing` is the evidence of the rows that pass every term.
    pub fn selectivity(&self, mut terms: Vec<Term>, passing: Evidence) -> Belief {
        // A term that every row passes says nothing, and would push a multiplier to infinity.
        terms.retain(|term| term.belief.low < 1.0);
        terms.sort_by(|a, b| a.belief.likely.total_cmp(&b.belief.likely));
        while terms.len() > MAX_TERMS {
            let group = terms.split_off((terms.len() - MAX_TERMS).max(MAX_TERMS - 1));
            terms.push(self.group(&group));
        }
        self.combine(&terms, passing)
    }

    fn group(&self, terms: &[Term]) -> Term {
        let mut passing = Bitmap::clone(&terms[0].passing);
        terms[1..].iter().for_each(|term| passing.intersect(&term.passing));
        let evidence = self.sample.shortened(passing.count(), self.enough_rows).of(&passing);
        Term::group(Rc::new(passing.into()), self.combine(terms, evidence))
    }

    fn combine(&self, terms: &[Term], passing: Evidence) -> Belief {
        match terms {
            [] => return Belief::exact(1.0),
            [only] => return only.belief,
            [rarest, ..] if rarest.belief.high == 0.0 => return rarest.belief,
            _ => {}
        }
        let pairs = self.pairs(terms);
        let low = 1.0 - terms.iter().map(|term| 1.0 - term.belief.low).sum::<f64>();
        let beliefs =
            terms.iter().map(|term| term.belief).chain(pairs.iter().filter_map(|pair| pair.counted));
        let high = beliefs.fold(1.0, |high, belief| belief.high.min(high));
        if let [Pair { counted: Some(belief), .. }] = pairs[..] {
            return belief.revised(&passing).within(low, high);
        }
        let evidence = self.evidence(terms, passing);
        let constraints = constraints(terms, &pairs, &evidence);
        let uncovered =
            pairs.iter().filter(|pair| pair.counted.is_none()).count() as f64 / pairs.len() as f64;
        // A group hides how each of its predicates depends on the other terms.
        let uncovered = if terms.iter().any(|term| term.is_group) { 1.0 } else { uncovered };
        let spread = MODEL_SPREAD.0 + uncovered * (MODEL_SPREAD.1 - MODEL_SPREAD.0);

        let bounded = |(prior, evidence): (f64, &Evidence)| {
            let (low, high) = evidence.bounds(Z_999);
            Minterm { prior, low, high }
        };
        let minterms: Vec<Minterm> = independence(terms).into_iter().zip(&evidence).map(bounded).collect();
        let model = maximize_entropy(&minterms, &constraints);

        // The model may sit at the very end of a minterm's bounds, which is worse than the sample itself
        // when many rows pass. So the sample revises each minterm, and a second solve restores the sums.
        let revised = |(&likely, evidence): (&f64, &Evidence)| {
            let prior = Belief::guess(likely, spread).revised(evidence).likely.max(MIN_SELECTIVITY);
            Minterm { prior, low: 0.0, high: 1.0 }
        };
        let minterms: Vec<Minterm> = model.iter().zip(&evidence).map(revised).collect();
        let all = minterms.len() - 1;
        let correction = maximize_entropy(&minterms, &constraints)[all] / minterms[all].prior;
        // The other minterms come from a prefix of a large sample, and their error is not this one's.
        let shared_error =
            (self.enough_rows as f64 / self.table.sampled_rows().max(1) as f64).min(1.0).sqrt();
        let likely = minterms[all].prior * correction.powf(shared_error);
        let spread =
            terms.iter().fold(spread * TAIL_ALLOWANCE, |spread, term| spread.hypot(term.belief.spread));
        Belief::guess(likely, spread).within(low, high).narrowed(&passing)
    }

    fn pairs(&self, terms: &[Term]) -> Vec<Pair> {
        let indexes = (0..terms.len()).flat_map(|second| (0..second).map(move |first| (first, second)));
        let pair = |(first, second): (usize, usize)| Pair {
            first,
            second,
            counted: terms[first].with(&terms[second], self.table),
        };
        indexes.map(pair).collect()
    }

    /// The evidence for each minterm. Rows that pass the first term, the rarest, tell the most, so they
    /// are taken from a longer prefix than the others.
    fn evidence(&self, terms: &[Term], passing: Evidence) -> Vec<Evidence> {
        let (rarest, others) = (&terms[0], terms[1..].iter().map(|term| &**term.passing).collect::<Vec<_>>());
        let words = || rarest.passing.words().iter().copied();
        let inside =
            self.sample.shortened(rarest.passing_rows, self.enough_rows).by_minterm(words(), &others);
        let outside = self.sample.shortened(self.table.sampled_rows(), self.enough_rows);
        let outside = outside.by_minterm(words().map(|word| !word), &others);
        let mut minterms: Vec<Evidence> = outside.into_iter().zip(inside).flat_map(<[_; 2]>::from).collect();
        minterms[(1 << terms.len()) - 1] = passing;
        // The rows of one key are sampled all together or not at all, and can outweigh its known degree.
        for (bit, term) in terms.iter().enumerate() {
            let has_term = |minterm: &(usize, &mut Evidence)| minterm.0 >> bit & 1 == 1;
            let seen: f64 = minterms.iter_mut().enumerate().filter(has_term).map(|m| m.1.selectivity).sum();
            if seen > 2.0 * term.belief.high {
                let factor = term.belief.likely / seen;
                minterms.iter_mut().enumerate().filter(has_term).for_each(|m| *m.1 = m.1.scaled(factor));
            }
        }
        minterms
    }
}

struct Pair {
    first: usize,
    second: usize,
    counted: Option<Belief>,
}

/// A term's selectivity, kept off the ends so that every minterm stays possible.
fn marginal(term: &Term) -> f64 {
    term.belief.likely.clamp(MIN_SELECTIVITY, 1.0 - 1e-6)
}

/// The prior under which the solver starts from independent terms. Since each term's selectivity is
/// fixed, it has the same optimum as the plain entropy.
fn independence(terms: &[Term]) -> Vec<f64> {
    terms.iter().map(marginal).fold(vec![1.0], |minterms, passes| {
        [1.0 - passes, passes]
            .iter()
            .flat_map(|fraction| minterms.iter().map(move |rest| rest * fraction))
            .collect()
    })
}

fn constraints(terms: &[Term], pairs: &[Pair], minterms: &[Evidence]) -> Vec<Constraint> {
    /// How near a pair may come to implying or excluding one of its terms, as a fraction of its range.
    const MARGIN: f64 = 1e-3;
    let mut conjunctions = minterms.to_vec();
    sum_over_supersets(&mut conjunctions, Evidence::plus);
    let fixed = |predicates, selectivity| Constraint { predicates, low: selectivity, high: selectivity };
    let mut constraints = vec![fixed(0, 1.0)];
    constraints.extend(terms.iter().enumerate().map(|(bit, term)| fixed(1 << bit, marginal(term))));
    for &Pair { first, second, counted } in pairs {
        let predicates = 1 << first | 1 << second;
        let evidence = &conjunctions[predicates];
        let (low, high) = match counted {
            Some(belief) => belief.revised(evidence).interval(PAIR_Z),
            None => evidence.bounds(Z_95),
        };
        let (a, b) = (marginal(&terms[first]), marginal(&terms[second]));
        let (least, most) = ((a + b - 1.0).max(0.0), a.min(b));
        let (least, most) = (least + MARGIN * (a * b - least), most - MARGIN * (most - a * b));
        let possible = |selectivity: f64| selectivity.max(least).min(most);
        constraints.push(Constraint { predicates, low: possible(low), high: possible(high) });
    }
    constraints
}
