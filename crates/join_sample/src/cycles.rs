//! The cyclic part of a join, explored one class at a time: completely, or along one random path.

use super::agm::{Cover, Size};
use super::trie::{Span, Trie};
use cardest_core::graph::hypergraph::{ClassSet, Hypergraph};
use cardest_core::util::relation_set::RelationSet;
use rand::Rng;
use rand::rngs::SmallRng;
use smallvec::SmallVec;
use std::cell::Cell;
use std::rc::Rc;

/// Up to this many candidates, trying them all beats drawing one.
const MAX_INTERSECTED: usize = 48;

/// For each relation, the entries that agree with the keys chosen so far.
pub type Spans = SmallVec<[Span; 6]>;

pub struct Cycles {
    /// In the order of the relations.
    pub tries: Vec<Rc<Trie>>,
    /// For each class in turn, the positions of the relations that are in it.
    levels: Vec<SmallVec<[usize; 4]>>,
    /// The look-ups made so far.
    pub work: Cell<usize>,
}

/// Orders the classes that join `relations` so that each is joined to as many earlier ones as can be,
/// and otherwise has few `rows` to choose from.
pub fn class_order(
    hypergraph: &Hypergraph,
    relations: RelationSet,
    first: Option<usize>,
    rows: impl Fn(usize) -> f64,
) -> Vec<usize> {
    let mut order: Vec<usize> = first.into_iter().collect();
    loop {
        let chosen: ClassSet = order.iter().copied().collect();
        let merit = |class: usize| {
            let members = hypergraph.members(class) & relations;
            let mean_size =
                members.iter().map(|relation| rows(relation).ln_1p()).sum::<f64>() / members.len() as f64;
            ((members & hypergraph.in_any(chosen)).len(), members.len(), -(mean_size * 1e3) as i64)
        };
        let Some(next) = (hypergraph.shared(relations) - chosen).iter().max_by_key(|&class| merit(class))
        else {
            return order;
        };
        order.push(next);
    }
}

impl Cycles {
    /// `trie` indexes a relation by the given classes, in their order.
    pub fn new(
        hypergraph: &Hypergraph,
        relations: RelationSet,
        order: &[usize],
        mut trie: impl FnMut(usize, &[usize]) -> Option<Rc<Trie>>,
    ) -> Option<Self> {
        let has = |relation: usize, class: usize| hypergraph.classes(relation).contains(class);
        let index = |relation: usize| {
            trie(relation, &order.iter().copied().filter(|&class| has(relation, class)).collect::<Vec<_>>())
        };
        let level = |&class: &usize| {
            relations.iter().enumerate().filter(|entry| has(entry.1, class)).map(|entry| entry.0).collect()
        };
        let tries = relations.iter().map(index).collect::<Option<_>>()?;
        Some(Self { tries, levels: order.iter().map(level).collect(), work: Cell::new(0) })
    }

    pub fn cover(&self, hypergraph: &Hypergraph, relations: RelationSet) -> Cover {
        let size = |trie: &Rc<Trie>| Size { rows: trie.total_weight(), repeats: trie.max_leaf_weight };
        let sizes: Vec<Size> = self.tries.iter().map(size).collect();
        Cover::best(hypergraph, relations, hypergraph.shared(relations), &sizes)
    }

    /// The attempts of `draw_uniformly` for each time that it yields any one row of the join.
    pub fn attempts_per_row(&self, cover: &Cover) -> f64 {
        self.levels.iter().fold(cover.bound, |attempts, members| attempts * members.len() as f64)
    }

    /// `None` if a relation is empty.
    pub fn roots(&self) -> Option<Spans> {
        self.tries.iter().map(|trie| trie.root()).collect()
    }

    /// The rows of the join that a choice of all keys stands for.
    pub fn weight(&self, spans: &Spans) -> f64 {
        self.tries.iter().zip(spans).map(|(trie, &span)| trie.weight(span)).product()
    }

    pub fn descend(&self, level: usize, spans: &Spans, key: u32) -> Option<Spans> {
        self.work.set(self.work.get() + 1);
        let mut narrowed = Spans::from_slice(spans);
        for &position in &self.levels[level] {
            narrowed[position] = self.tries[position].narrow(spans[position], key)?;
        }
        Some(narrowed)
    }

    fn smallest(&self, level: usize, spans: &Spans) -> usize {
        self.levels[level].iter().copied().min_by_key(|&position| spans[position].entries()).unwrap_or(0)
    }

    /// The keys of the level's smallest span.
    fn candidates(&self, level: usize, spans: &Spans) -> impl Iterator<Item = u32> {
        let position = self.smallest(level, spans);
        let (trie, mut rest) = (&self.tries[position], spans[position]);
        std::iter::from_fn(move || {
            let key = (rest.start < rest.end).then(|| trie.key(rest.depth, rest.start))?;
            rest.start += 1;
            if rest.start < rest.end && trie.key(rest.depth, rest.start) == key {
                rest.start = trie.narrow(rest, key)?.end;
            }
            Some(key)
        })
    }

    /// Visits every choice of keys that all relations have, in time within the AGM bound. Returns `None`
    /// once `proceed` or `visit` does.
    pub fn enumerate(
        &self,
        level: usize,
        spans: &Spans,
        proceed: &impl Fn() -> Option<()>,
        visit: &mut impl FnMut(&Spans) -> Option<()>,
    ) -> Option<()> {
        if level == self.levels.len() {
            return visit(spans);
        }
        for key in self.candidates(level, spans) {
            proceed()?;
            if let Some(narrowed) = self.descend(level, spans, key) {
                self.enumerate(level + 1, &narrowed, proceed, visit)?;
            }
        }
        Some(())
    }

    /// Takes the key of a random row of a random relation. Its chance is its mean relative degree.
    fn draw_by_degree(&self, level: usize, spans: &Spans, random: &mut SmallRng) -> Option<(Spans, f64)> {
        let members = &self.levels[level];
        let position = members[random.random_range(0..members.len())];
        let (trie, span) = (&self.tries[position], spans[position]);
        self.work.set(self.work.get() + 1);
        let narrowed = self.descend(level, spans, trie.key(span.depth, trie.draw(span, random.random())))?;
        let degrees = members.iter().map(|&position| self.relative_degree(position, spans, &narrowed));
        let chance = degrees.sum::<f64>() / members.len() as f64;
        Some((narrowed, chance))
    }

    fn relative_degree(&self, position: usize, spans: &Spans, narrowed: &Spans) -> f64 {
        self.tries[position].weight(narrowed[position]) / self.tries[position].weight(spans[position])
    }

    /// Takes one of the keys that all relations have, by a guess at the rows that it leads to.
    fn draw_from_intersection(
        &self,
        level: usize,
        spans: &Spans,
        random: &mut SmallRng,
    ) -> Option<(Spans, f64)> {
        let (mut chosen, mut total) = (None, 0.0);
        for narrowed in self.candidates(level, spans).filter_map(|key| self.descend(level, spans, key)) {
            let factor = |&position: &usize| {
                let (trie, span) = (&self.tries[position], narrowed[position]);
                if trie.is_leaf(span) { trie.weight(span) } else { trie.weight(span).sqrt() }
            };
            let promise: f64 = self.levels[level].iter().map(factor).product();
            total += promise;
            if random.random::<f64>() * total < promise {
                chosen = Some((narrowed, promise));
            }
        }
        chosen.map(|(narrowed, promise)| (narrowed, promise / total))
    }

    /// An unbiased estimate of the rows below `spans`. It weights a path by its chance instead of
    /// rejecting it, which lowers the variance.
    pub fn trial(&self, first_level: usize, spans: &Spans, random: &mut SmallRng) -> f64 {
        let path =
            (first_level..self.levels.len()).try_fold((spans.clone(), 1.0), |(spans, chance), level| {
                let (narrowed, step) = match spans[self.smallest(level, &spans)].entries() {
                    ..=MAX_INTERSECTED => self.draw_from_intersection(level, &spans, random)?,
                    _ => self.draw_by_degree(level, &spans, random)?,
                };
                Some((narrowed, chance * step))
            });
        path.map_or(0.0, |(spans, chance)| self.weight(&spans) / chance)
    }

    /// One attempt of degree-based rejection sampling. It yields a choice of keys in proportion to `weight`.
    pub fn draw_uniformly(&self, cover: &Cover, random: &mut SmallRng) -> Option<Spans> {
        let mut spans = self.roots()?;
        for (level, members) in self.levels.iter().enumerate() {
            let (narrowed, chance) = self.draw_by_degree(level, &spans, random)?;
            // The fraction of the AGM bound that is left. The fractions cover the class, so it is at most the
            // greatest relative degree, and the chance of keeping the key at most 1.
            let fraction = |&position: &usize| {
                self.relative_degree(position, &spans, &narrowed).powf(cover.fractions[position])
            };
            let wanted = members.iter().map(fraction).product::<f64>() / members.len() as f64;
            spans = (random.random::<f64>() * chance < wanted).then_some(narrowed)?;
        }
        // The bound allowed for the most repeated keys of each relation.
        let repeats = |((trie, &span), fraction): ((&Rc<Trie>, &Span), &f64)| {
            (trie.weight(span) / trie.max_leaf_weight).powf(1.0 - fraction)
        };
        let kept: f64 = self.tries.iter().zip(&spans).zip(&cover.fractions).map(repeats).product();
        (random.random::<f64>() < kept).then_some(spans)
    }
}
