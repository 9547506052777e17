//! The keys on which a junction is counted.
//!
//! An AKMV alone misses most of a skewed join, which a few keys make. So the heavy keys are all counted,
//! in a complete sketch of their own, and an AKMV stands for the light ones.

use super::Junction;
use crate::akmv::Akmv;
use crate::graph::JoinGraph;
use crate::synopsis::{KeyIndex, Table};
use crate::util::hash::HASH_RANGE;
use std::rc::Rc;

/// The heavy keys of one relation, at most.
const HEAVY_KEYS: usize = 1024;

pub struct KeySample {
    /// For each member of the junction.
    pub indexes: Vec<Rc<KeyIndex>>,
    /// The hashes of the heavy keys, then those of the light keys, each ascending.
    strata: [Vec<u64>; 2],
    light_threshold: u64,
}

/// Rows by key, for the heavy keys and for the light ones.
#[derive(Clone)]
pub struct KeyRows([Akmv<f64>; 2]);

impl KeySample {
    /// Takes up to `capacity` light keys, from the member with the fewest: no other key can join. With
    /// `is_filtered`, keys that are known to fail that member's filter are left out too.
    pub fn new(graph: &JoinGraph, junction: &Junction, capacity: usize, is_filtered: bool) -> Option<Self> {
        let members = junction.members.iter().map(|member| (&graph.relations[member.relation], &member.key));
        let members: Vec<_> = members
            .map(|(relation, key)| Some((relation, relation.table.key_index(key)?)))
            .collect::<Option<_>>()?;
        let mut heavy = Vec::new();
        for (relation, index) in &members {
            heavy.extend(&heavy_keys(&relation.table, index)?.0);
        }
        heavy.sort_unstable();
        heavy.dedup();

        let (relation, index) = members.iter().min_by_key(|(relation, index)| match relation.is_exact() {
            true if is_filtered => index.keys().min(relation.filter.passing_rows()),
            _ => (index.keys() as f64 * HASH_RANGE as f64 / index.known_below.max(1) as f64) as usize,
        })?;
        let can_pass = |slot: usize| {
            let mut rows = index.rows_of(slot as u32).iter();
            !(is_filtered && relation.is_exact()) || rows.any(|&row| relation.filter.passes(row as usize))
        };
        let known_below = members.iter().map(|member| member.1.known_below).min()?;
        let known = index.hashes().iter().copied().take_while(|&hash| hash < known_below).enumerate();
        let mut keys = known.filter(|&(slot, hash)| can_pass(slot) && heavy.binary_search(&hash).is_err());
        let light = keys.by_ref().take(capacity).map(|key| key.1).collect();
        let light_threshold = keys.next().map_or(known_below, |key| key.1);
        let indexes = members.into_iter().map(|member| member.1).collect();
        Some(Self { indexes, strata: [heavy, light], light_threshold })
    }

    /// The sketch in which each key has the count that `rows` gives its slot in one member's index.
    /// `rows` gets the slots of one stratum at a time, and whether they are those of the heavy keys.
    pub fn count(&self, member: usize, mut rows: impl FnMut(&[u32], bool) -> Vec<f64>) -> KeyRows {
        let find = self.indexes[member].finder();
        let mut sketch = |hashes: &[u64], threshold: u64, is_heavy: bool| {
            let counts = rows(&hashes.iter().map(|&hash| find(hash)).collect::<Vec<_>>(), is_heavy);
            Akmv::from_sorted(
                hashes.iter().copied().zip(counts).filter(|key| key.1 > 0.0).collect(),
                threshold,
            )
        };
        KeyRows([
            sketch(&self.strata[0], HASH_RANGE, true),
            sketch(&self.strata[1], self.light_threshold, false),
        ])
    }

    /// The count in `rows` of each slot of one member's index, made up for the light keys not held.
    ///
    /// In a whole table the held keys stand for the others. A keyed sample favours the same small hashes,
    /// so there that would count them twice over, and the other keys get the mean instead.
    pub fn by_slot(&self, member: usize, rows: &KeyRows) -> Vec<f64> {
        let (index, [heavy, light]) = (&self.indexes[member], &rows.0);
        let (find, mut by_slot) = (index.finder(), vec![0.0; index.keys() + 2]);
        let scale = if index.imputation.is_some() { 1.0 } else { 1.0 / light.coverage() };
        light.entries().iter().for_each(|&(hash, rows)| by_slot[find(hash) as usize] = rows * scale);
        if index.imputation.is_some() {
            let held = index.hashes().partition_point(|&hash| hash < self.light_threshold);
            let is_light = |&slot: &usize| self.strata[0].binary_search(&index.hashes()[slot]).is_err();
            let (joined, held_rows) =
                (0..held).filter(is_light).fold((0.0, 0.0), |(joined, held_rows), slot| {
                    let degree = index.degree(slot as u32);
                    (joined + degree * by_slot[slot], held_rows + degree)
                });
            by_slot[held..index.keys()].fill(joined / f64::max(held_rows, 1.0));
        }
        for &hash in &self.strata[0] {
            by_slot[find(hash) as usize] = heavy.count(hash).unwrap_or(0.0);
        }
        by_slot[index.absent() as usize] = 0.0;
        by_slot
    }

    /// Whether it has every key that can join.
    pub fn is_complete(&self) -> bool {
        self.light_threshold == HASH_RANGE
    }

    /// The join of the members, without their filters.
    pub fn unfiltered_join(&self) -> Option<KeyRows> {
        let degrees = |(member, index): (usize, &Rc<KeyIndex>)| {
            self.count(member, |slots, _| slots.iter().map(|&slot| index.degree(slot)).collect())
        };
        self.indexes.iter().enumerate().map(degrees).reduce(|all, next| all.product(&next))
    }
}

impl KeyRows {
    pub fn product(&self, other: &Self) -> Self {
        Self([0, 1].map(|stratum| self.0[stratum].product(&other.0[stratum])))
    }

    pub fn cardinality(&self) -> f64 {
        self.0.iter().map(Akmv::cardinality).sum()
    }

    pub fn variance(&self) -> f64 {
        self.0.iter().map(Akmv::variance).sum()
    }
}

struct HeavyKeys(Vec<u64>);

/// The hashes of the keys of greatest degree, if that is well above the mean.
fn heavy_keys(table: &Table, index: &KeyIndex) -> Option<Rc<HeavyKeys>> {
    table.cached(index.fingerprint, || {
        let mut keys: Vec<(f64, u64)> =
            (0..).zip(index.hashes()).map(|(slot, &hash)| (index.degree(slot), hash)).collect();
        let mean = keys.iter().map(|key| key.0).sum::<f64>() / keys.len() as f64;
        keys.retain(|key| key.0 > 2.0 * mean);
        keys.sort_by(|a, b| b.0.total_cmp(&a.0));
        Some(HeavyKeys(keys.iter().take(HEAVY_KEYS).map(|key| key.1).collect()))
    })
}
