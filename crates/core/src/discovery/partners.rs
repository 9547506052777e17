//! Finds the key that each counted key refers to.

use super::names::{Signature, endings, is_generic};
use super::{Key, TableSchema};
use crate::synopsis::KeySummary;
use crate::util::hash::{Map, hash_integer};
use crate::value::KeyColumns;
use std::cell::OnceCell;
use std::hash::Hash;
use std::rc::Rc;

/// Columns whose names agree need share only this much of their values.
const NAMED_CONTAINMENT: f64 = 0.2;
const UNNAMED_CONTAINMENT: f64 = 0.9;
/// Small numbers lie within any serial key, so they must also fill this much of it. Other values seldom meet by
/// chance, and need fill only the second share.
const SERIAL_FILL: f64 = 0.5;
const LEAST_FILL: f64 = 0.001;
/// A parent may seem to have this many times fewer keys than its child, by sketch errors and deleted rows.
const MOST_FILL: f64 = 1.2;
/// The rivals that one key is compared with for each kind of evidence, which keeps the search linear.
const MAX_RIVALS: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Evidence {
    Names,
    Contents,
}

/// A counted key, as discovery compares it with others.
pub struct CountedKey<'a> {
    pub schema: &'a TableSchema,
    pub columns: KeyColumns,
    pub distinct: f64,
    pub is_unique: bool,
    /// Whether it already has a partner that the user named, so that none need be guessed.
    pub is_settled: bool,
}

impl CountedKey<'_> {
    pub fn key(&self) -> Key {
        Key { table: self.schema.id, columns: self.columns.clone() }
    }
}

/// Finds at most one partner for each of the `wanted` keys: the parent that it refers to, or else the
/// widest key of the same name. `summary` is asked only for keys that have to be compared.
pub fn find_partners(
    keys: &[CountedKey],
    wanted: impl Iterator<Item = usize>,
    summary: impl Fn(usize) -> Option<Rc<KeySummary>>,
) -> Vec<(usize, usize, Evidence)> {
    let search = Search::new(keys, &summary);
    let partner = |child: usize| {
        let child_keys = summary(child).filter(|_| !search.signatures[child].is_empty())?;
        let namespace = Some(keys[child].schema.namespace);
        let by_name =
            |scope| search.parent_by_name(child, &child_keys, scope).map(|parent| (parent, Evidence::Names));
        let by_contents = |scope| {
            search.parent_by_contents(child, &child_keys, scope).map(|parent| (parent, Evidence::Contents))
        };
        let sibling =
            |scope| search.sibling(child, &child_keys, scope).map(|sibling| (sibling, Evidence::Names));
        let found = by_name(namespace).or_else(|| by_name(None)).or_else(|| by_contents(namespace));
        let found =
            found.or_else(|| by_contents(None)).or_else(|| sibling(namespace)).or_else(|| sibling(None))?;
        Some((child, found.0, found.1))
    };
    wanted.filter(|&key| !keys[key].is_settled && keys[key].distinct > 0.0).filter_map(partner).collect()
}

/// A namespace, or `None` for the tables that any namespace may refer to.
type Scope = Option<u32>;

/// Keys by scope and by some property, the narrowest first.
struct Listing<P>(Map<(Scope, P), Vec<usize>>);

impl<P: Clone + Eq + Hash> Listing<P> {
    fn new(keys: &[CountedKey], property: impl Fn(usize) -> Option<P>) -> Self {
        let mut lists: Map<_, Vec<usize>> = Map::default();
        for (key, CountedKey { schema, .. }) in keys.iter().enumerate() {
            let scopes = [Some(schema.namespace)].into_iter().chain((!schema.has_namesake).then_some(None));
            let Some(property) = property(key) else { continue };
            scopes.for_each(|scope| lists.entry((scope, property.clone())).or_default().push(key));
        }
        lists
            .values_mut()
            .for_each(|list| list.sort_by(|&a, &b| keys[a].distinct.total_cmp(&keys[b].distinct)));
        Self(lists)
    }

    fn get(&self, scope: Scope, property: P) -> &[usize] {
        self.0.get(&(scope, property)).map_or(&[], Vec::as_slice)
    }
}

struct Search<'a> {
    keys: &'a [CountedKey<'a>],
    summary: &'a dyn Fn(usize) -> Option<Rc<KeySummary>>,
    signatures: Vec<Signature>,
    /// The keys that are not generic, by their signature and by whether they are unique.
    namesakes: Listing<(Signature, bool)>,
    /// The unique keys, by their table's noun and by their families.
    by_noun: Listing<String>,
    by_families: Listing<Vec<u64>>,
    are_serial: Vec<OnceCell<bool>>,
}

fn families(signature: &Signature) -> Vec<u64> {
    signature.iter().map(|column| column.1).collect()
}

impl<'a> Search<'a> {
    fn new(keys: &'a [CountedKey], summary: &'a dyn Fn(usize) -> Option<Rc<KeySummary>>) -> Self {
        let signatures: Vec<_> =
            keys.iter().map(|key| key.schema.signature(&key.columns).unwrap_or_default()).collect();
        let is_parent = |key: usize| keys[key].is_unique && !signatures[key].is_empty();
        Self {
            namesakes: Listing::new(keys, |key| {
                (!is_generic(&signatures[key])).then(|| (signatures[key].clone(), keys[key].is_unique))
            }),
            by_noun: Listing::new(keys, |key| is_parent(key).then(|| keys[key].schema.noun())),
            by_families: Listing::new(keys, |key| is_parent(key).then(|| families(&signatures[key]))),
            are_serial: vec![OnceCell::new(); keys.len()],
            keys,
            summary,
            signatures,
        }
    }

    fn containment(&self, child_keys: &KeySummary, other: usize) -> Option<f64> {
        child_keys.containment_in(&*(self.summary)(other)?)
    }

    /// The first of `others` that is not known to have other values.
    fn first_with_values(
        &self,
        child_keys: &KeySummary,
        others: impl Iterator<Item = usize>,
    ) -> Option<usize> {
        others.take(MAX_RIVALS).find(|&other| {
            self.containment(child_keys, other).is_none_or(|fraction| fraction >= NAMED_CONTAINMENT)
        })
    }

    /// The keys of other tables with this signature, the widest first.
    fn named(
        &self,
        child: usize,
        scope: Scope,
        name: (Signature, bool),
    ) -> impl DoubleEndedIterator<Item = usize> {
        let table = self.keys[child].schema.id;
        self.namesakes
            .get(scope, name)
            .iter()
            .rev()
            .copied()
            .filter(move |&key| self.keys[key].schema.id != table)
    }

    fn parent_by_name(&self, child: usize, child_keys: &KeySummary, scope: Scope) -> Option<usize> {
        let signature = &self.signatures[child];
        let (name, family) = &signature[signature.len() - 1];
        // The noun must come last but for the key's name: `post_type_id` refers to no post.
        let refers_to = |&other: &usize| {
            let (theirs, noun) = (&self.signatures[other], self.keys[other].schema.noun());
            let stem =
                name.strip_suffix(theirs[theirs.len() - 1].0.as_str()).or_else(|| name.strip_suffix("id"));
            let ends_in_noun = |ending: &&str| {
                stem.unwrap_or(name).strip_suffix(ending).is_some_and(|stem| stem.ends_with(&noun))
            };
            other != child
                && families(theirs) == families(signature)
                && ["", "s", "y", "ss"].iter().any(ends_in_noun)
                && (is_generic(theirs) || signature.len() == 1)
        };
        let words = endings(name)
            .flat_map(|rest| rest.char_indices().skip(1).map(|letter| &rest[..letter.0]).chain([rest]));
        let mut by_noun: Vec<usize> = words
            .flat_map(|word| self.by_noun.get(scope, word.into()).iter().rev())
            .copied()
            .filter(refers_to)
            .collect();
        by_noun.sort_by_cached_key(|&other| std::cmp::Reverse(self.keys[other].schema.noun().len()));
        let plainly_named = by_noun.into_iter().chain(self.named(child, scope, (signature.clone(), true)));
        self.first_with_values(child_keys, plainly_named).or_else(|| {
            // A role comes before the name, as in `sold_date_sk`. That is weaker evidence, so the values must agree.
            let shorter = endings(name).skip(1).filter(|_| signature.len() == 1);
            let parents = shorter
                .flat_map(|ending| self.named(child, scope, (vec![(ending.into(), *family)], true)).rev());
            parents.take(MAX_RIVALS).find(|&other| self.holds(other, child_keys))
        })
    }

    fn holds(&self, parent: usize, child_keys: &KeySummary) -> bool {
        self.containment(child_keys, parent).is_some_and(|fraction| fraction >= UNNAMED_CONTAINMENT)
    }

    fn parent_by_contents(&self, child: usize, child_keys: &KeySummary, scope: Scope) -> Option<usize> {
        /// Without an index, so few values are likelier a status or a rating than a reference.
        const LEAST_UNINDEXED_KEYS: f64 = 16.0;
        let key = &self.keys[child];
        let least_keys = if key.schema.has_lookup_index(&key.columns) { 3.0 } else { LEAST_UNINDEXED_KEYS };
        if key.is_unique || key.distinct < least_keys {
            return None;
        }
        let is_number =
            key.columns.iter().all(|&id| key.schema.column(id).is_some_and(|column| column.is_integer));
        let (parents, fill) =
            (self.by_families.get(scope, families(&self.signatures[child])), |other: usize| {
                key.distinct / self.keys[other].distinct
            });
        let wide_enough = &parents[parents.partition_point(|&other| fill(other) >= MOST_FILL)..];
        let is_evidence = |other: usize| {
            fill(other) >= SERIAL_FILL || !is_number || key.columns.len() == 1 && !self.is_serial(other)
        };
        (wide_enough.iter().copied().take(MAX_RIVALS).take_while(|&other| fill(other) >= LEAST_FILL))
            .find(|&other| is_evidence(other) && self.holds(other, child_keys))
    }

    /// Whether the key has any of the small numbers, as far as its sketch can tell.
    fn is_serial(&self, key: usize) -> bool {
        /// A sketch of 1,024 keys would have 16 of the first sixty-fourth. Hashing a million takes milliseconds.
        const FIRST_FRACTION: f64 = 1.0 / 64.0;
        const TRIED_NUMBERS: std::ops::RangeInclusive<f64> = 1024.0..=1e6;
        *self.are_serial[key].get_or_init(|| {
            let Some(summary) = (self.summary)(key) else { return true };
            let tried =
                (summary.distinct * FIRST_FRACTION).clamp(*TRIED_NUMBERS.start(), *TRIED_NUMBERS.end());
            let mut hashes = (1..=tried as i64)
                .map(hash_integer)
                .filter(|&hash| hash < summary.sketch.threshold())
                .peekable();
            hashes.peek().is_none() || hashes.any(|hash| summary.sketch.count(hash).is_some())
        })
    }

    fn sibling(&self, child: usize, child_keys: &KeySummary, scope: Scope) -> Option<usize> {
        self.first_with_values(child_keys, self.named(child, scope, (self.signatures[child].clone(), false)))
    }
}
