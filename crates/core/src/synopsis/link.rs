//! The translation from one key index's slots to another's.

use super::KeyIndex;
use crate::util::cache::{Keyed, cached_count};
use std::collections::BTreeSet;

/// The keys of least hash are a fair sample, and lie together. So many tell a rate of a half to within a tenth of it.
const SAMPLED_KEYS: usize = 512;

#[derive(Clone, Copy)]
pub struct Link {
    /// The chance that a source key on which the target is silent occurs there.
    pub unknown_match_rate: f64,
    /// The target's rows for the mean sampled row of the source.
    pub fanout: f64,
}

impl Link {
    pub fn new(source: &KeyIndex, target: &KeyIndex) -> Self {
        let indexes = [source, target].map(|index| Keyed(index.fingerprint, index));
        let [unknown_match_rate, fanout] =
            cached_count(indexes, |[source, target]| Some(rates(source.1, target.1))).unwrap_or_default();
        Self { unknown_match_rate, fanout }
    }

    /// The slots of `target` for those of `source`.
    pub fn translate(source: &KeyIndex, target: &KeyIndex, slots: &[u32]) -> Vec<u32> {
        let hashes = source.hashes();
        target.find_all(&slots.iter().map(|&slot| hashes.get(slot)).collect::<Vec<_>>())
    }

    /// A function from a slot of `source` to that of `target`.
    pub fn translator<'a>(source: &'a KeyIndex, target: &'a KeyIndex) -> impl Fn(u32) -> u32 + 'a {
        let (hashes, find) = (source.hashes(), target.finder());
        move |slot| hashes.get(slot).map_or(target.absent(), &find)
    }
}

fn rates(source: &KeyIndex, target: &KeyIndex) -> [f64; 2] {
    let hashes: Vec<u64> = source.hashes().iter().take(SAMPLED_KEYS).collect();
    let slots: Vec<u32> = hashes.iter().copied().map(target.finder()).collect();
    // Below the threshold both sides are known, and hashes are blind to what matches.
    let comparable = &slots[..hashes.partition_point(|&hash| hash < target.known_below)];
    let matched = comparable.iter().filter(|&&slot| slot != target.absent()).count();
    // A few heavy keys can make most of a join, so they are counted apart.
    let heavy: BTreeSet<u64> = source.heavy_keys().chain(target.heavy_keys()).collect();
    let joined = |hash: u64| source.range(source.find(hash)).len() as f64 * target.degree(target.find(hash));
    let is_light = |&slot: &u32| !heavy.contains(&hashes[slot as usize]);
    let of_slot = |slot: u32| source.range(slot).len() as f64 * target.degree(slots[slot as usize]);
    let light: f64 = (0..slots.len() as u32).filter(is_light).map(of_slot).sum();
    let rows = light * source.keys() as f64 / hashes.len().max(1) as f64
        + heavy.into_iter().map(joined).sum::<f64>();
    [
        (matched as f64 + 1.0) / (comparable.len() as f64 + 1.0),
        rows / source.slot_of_row().len().max(1) as f64,
    ]
}
