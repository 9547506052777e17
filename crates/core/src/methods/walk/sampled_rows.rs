//! A relation's synopsis as a row source.

use super::source::{Candidates, Fanout, Fetched, Key, RowSource, Spent, Steps};
use crate::graph::{Attribute, JoinGraph, Relation, Test};
use crate::methods::sample::FirstRows;
use crate::synopsis::{Codebook, DEGREE_CLASSES, Imputation, KeyIndex, KeyInfo, NULL_CODE, Table, stretched};
use crate::util::hash::{Map, hash_integer, hash_key, mix};
use crate::value::{ColumnId, KeyColumns};
use std::cell::{OnceCell, RefCell};
use std::rc::Rc;

/// With fewer passing rows than this, a sample is a poor place to start.
const FEW_ROWS: f64 = 32.0;
/// The most rows of other keys that stand in for the unsampled rows of one.
const MAX_IMPUTED_ROWS: usize = 32;

/// Listing a row takes about this fraction of a lookup.
const LISTED_ROWS_PER_STEP: usize = 16;

struct OpenColumn {
    id: ColumnId,
    codebook: Rc<Codebook>,
    keys: f64,
    /// The most keys in any column that this one joins, or its own if those are more.
    domain_keys: f64,
}

/// The index for lookups by some columns, and the lookups made so far.
struct Access {
    /// In the order in which the index hashes them.
    columns: KeyColumns,
    index: Rc<KeyIndex>,
    found: Map<u64, Candidates>,
    /// The rows of each degree class's pool that pass the filter.
    passing_pools: [Option<Vec<u32>>; DEGREE_CLASSES],
}

/// Candidates below the sample's size are its rows, and the others are entries of `listed`. Only rows
/// that pass the filter are listed, so a selective filter costs no failed walks.
pub struct SampledRows {
    relation: Relation,
    columns: Vec<OpenColumn>,
    accesses: RefCell<Vec<Access>>,
    unkeyed: OnceCell<Candidates>,
    /// The most passing rows that are listed for walks to start from.
    start_rows: usize,
    listed: RefCell<Vec<(u32, f32)>>,
}

impl SampledRows {
    /// Opens the columns by which `graph` joins the relation.
    pub fn new(graph: &JoinGraph, relation: usize) -> Option<Self> {
        let table = graph.table(relation);
        let mut groups: Vec<Vec<Attribute>> = graph.classes.clone();
        for condition in graph.conditions.iter().chain(graph.special_joins.iter().flat_map(|join| &join.on)) {
            match condition.test {
                Test::Equal(left, right) => groups.push(vec![left, right]),
                Test::Compare(left, _, right) => groups.extend([vec![left], vec![right]]),
                _ => {}
            }
        }
        let mut columns: Vec<OpenColumn> = Vec::new();
        for group in &groups {
            for id in group.iter().filter(|member| member.relation == relation).map(|member| member.column) {
                if columns.iter().all(|open| open.id != id) {
                    let keys = distinct_keys(table, id)?;
                    let partners =
                        group.iter().filter_map(|m| distinct_keys(graph.table(m.relation), m.column));
                    let domain_keys = partners.fold(keys, f64::max);
                    columns.push(OpenColumn { id, codebook: table.codebook(id)?, keys, domain_keys });
                }
            }
        }
        Some(Self {
            relation: graph.relations[relation].clone(),
            columns,
            accesses: RefCell::default(),
            unkeyed: OnceCell::new(),
            start_rows: usize::MAX,
            listed: RefCell::default(),
        })
    }

    /// Lets the first `rows` passing rows stand for all, which saves a pass when the walks are few.
    pub fn starting_from(self, rows: usize) -> Self {
        Self { start_rows: rows, ..self }
    }

    /// The columns that walks may read.
    pub fn columns(&self) -> impl Iterator<Item = ColumnId> {
        self.columns.iter().map(|open| open.id)
    }

    /// The values that lookups by these columns are spread over.
    pub fn keys(&self, columns: &[ColumnId]) -> f64 {
        match self.counted_key(columns) {
            Some(key) if columns.len() > 1 => key.distinct.max(1.0),
            _ => columns.iter().filter_map(|&id| self.open(id)).map(|open| open.domain_keys).product(),
        }
    }

    pub fn sampled_passing_rows(&self) -> usize {
        self.relation.filter.passing_rows()
    }

    /// The table's rows that have a key, whatever the filter, if the key's degrees were counted.
    pub fn degree(&self, key: &Key) -> Option<f64> {
        let columns: KeyColumns = key.iter().map(|part| part.0).collect();
        let columns = &self.counted_key(&columns)?.columns;
        let index = self.relation.table.key_index(columns)?;
        Some(index.degree(index.find(hash_in_order(key, columns)?)))
    }

    fn open(&self, id: ColumnId) -> Option<&OpenColumn> {
        self.columns.iter().find(|open| open.id == id)
    }

    /// The key of these columns whose degrees were counted, if there is one.
    fn counted_key(&self, columns: &[ColumnId]) -> Option<&KeyInfo> {
        self.relation.table.manifest.keys.iter().find(|key| is_same_set(&key.columns, columns))
    }

    /// The table's rows that pass. Where the sample has none, fewer than a sampled row stands for.
    fn passing_rows(&self) -> f64 {
        let Relation { table, filter } = &self.relation;
        if filter.passing_rows() > 0 || self.relation.is_exact() {
            return self.relation.passing_weight();
        }
        let stock: f64 = filter.predicates().iter().map(|predicate| predicate.stock_selectivity).product();
        table.rows() * stock.min(0.5 / filter.evaluated_rows().max(1) as f64)
    }

    fn list(&self, rows: impl Iterator<Item = (u32, f32)>, is_complete: bool) -> Candidates {
        let mut listed = self.listed.borrow_mut();
        let number = |listed: &[_]| (self.relation.table.sampled_rows() + listed.len()) as u64;
        let start = number(&listed);
        listed.extend(rows);
        Candidates {
            numbers: start..number(&listed),
            is_complete: is_complete && self.relation.filter.is_exact(),
        }
    }

    fn find_all(&self) -> Candidates {
        let Relation { table, filter } = &self.relation;
        match filter.passing_unless_all() {
            None => {
                Candidates { numbers: 0..table.sampled_rows() as u64, is_complete: self.relation.is_exact() }
            }
            Some(_) if filter.passing_rows() > self.start_rows => {
                let first = FirstRows::new(&self.relation, self.start_rows);
                self.list(
                    first.rows.into_iter().zip(first.weights.into_iter().map(|weight| weight as f32)),
                    false,
                )
            }
            Some(passing) => {
                self.list(passing.ones().map(|row| (row as u32, self.weight(row) as f32)), table.is_whole())
            }
        }
    }

    fn weight(&self, row: usize) -> f64 {
        let table = &self.relation.table;
        table.order().weight(row) * table.rows() / table.order().total_weight()
    }

    fn find_key(&self, access: &mut Access, hash: u64) -> Candidates {
        let index = access.index.clone();
        let slot = index.find(hash);
        let passes = |entry: &(u32, f32)| self.relation.filter.passes(entry.0 as usize);
        let rows = index.rows_of(slot);
        let Some(imputation) = &index.imputation else {
            return self.list(rows.map(|row| (row, 1.0)).filter(passes), true);
        };
        let (mass, weights) =
            (imputation.masses(index.starts())(slot), self.relation.table.order().weights());
        let members = rows.map(|row| (row, stretched(weights[row as usize], mass.stretch))).filter(passes);
        let is_complete = imputation.is_calibrated()
            && slot != index.unknown()
            && index.degree(slot) < index.range(slot).len() as f64 + 0.5;
        self.list(members.chain(self.imputed_rows(access, imputation, slot, hash)), is_complete)
    }

    /// Rows of keys of like degree, weighted to make up for the rows of this key that the sample lacks.
    fn imputed_rows(
        &self,
        access: &mut Access,
        imputation: &Imputation,
        slot: u32,
        hash: u64,
    ) -> Vec<(u32, f32)> {
        let mass = imputation.masses(access.index.starts())(slot);
        let mut missing = f64::from(mass.missing);
        if slot == access.index.unknown() {
            let columns = access.columns.iter().filter_map(|&id| self.open(id));
            missing *= columns.map(|open| open.keys / open.domain_keys).product::<f64>();
        }
        let pool = imputation.pool(mass.class as usize);
        let passing = access.passing_pools[mass.class as usize].get_or_insert_with(|| {
            pool.iter().copied().filter(|&row| self.relation.filter.passes(row as usize)).collect()
        });
        let count = (missing.ceil() as usize).min(MAX_IMPUTED_ROWS).min(passing.len());
        let weight = missing * passing.len() as f64 / (pool.len() * count) as f64;
        let start = mix(hash) as u32 as usize;
        (0..count).map(|next| (passing[(start + next) % passing.len()], weight as f32)).collect()
    }
}

impl RowSource for SampledRows {
    fn fanout(&self, columns: &[ColumnId]) -> Fanout {
        let Relation { table, filter } = &self.relation;
        let scarcity = (FEW_ROWS / (filter.passing_rows() as f64 + 0.1)).max(1.0);
        let penalty = match self.counted_key(columns) {
            _ if table.is_whole() => 1.0,
            _ if columns.is_empty() => scarcity * scarcity,
            // The degree is known, but the rows behind it are mostly imputed rows.
            Some(_) => 2.0 * scarcity,
            None => table.rows() / table.sampled_rows().max(1) as f64 * scarcity,
        };
        Fanout { rows: self.passing_rows() / self.keys(columns), penalty }
    }

    /// A damaged part ends the walks as a spent budget does.
    fn find(&self, key: &Key, steps: &mut Steps) -> Result<Candidates, Spent> {
        if key.is_empty() {
            return Ok(self.unkeyed.get_or_init(|| self.find_all()).clone());
        }
        let columns: KeyColumns = key.iter().map(|part| part.0).collect();
        let mut accesses = self.accesses.borrow_mut();
        let known = accesses.iter().position(|access| is_same_set(&access.columns, &columns));
        let position = known.unwrap_or(accesses.len());
        if known.is_none() {
            let columns = self.counted_key(&columns).map_or(columns, |key| key.columns.clone());
            let index = self.relation.table.key_index(&columns).ok_or(Spent)?;
            accesses.push(Access {
                columns,
                index,
                found: Map::default(),
                passing_pools: Default::default(),
            });
        }
        let access = &mut accesses[position];
        let hash = hash_in_order(key, &access.columns).ok_or(Spent)?;
        if let Some(found) = access.found.get(&hash) {
            return Ok(found.clone());
        }
        let found = self.find_key(access, hash);
        // Only probes pay for listing, since the price depends on what was asked before.
        if self.start_rows != usize::MAX {
            steps.0 = steps
                .0
                .saturating_sub((found.numbers.end - found.numbers.start) as usize / LISTED_ROWS_PER_STEP);
        }
        access.found.insert(hash, found.clone());
        Ok(found)
    }

    fn fetch(&self, _: &Key, candidate: u64, _: &mut Steps) -> Result<Option<Fetched>, Spent> {
        Ok(Some(match (candidate as usize).checked_sub(self.relation.table.sampled_rows()) {
            None => Fetched { row: candidate, weight: self.weight(candidate as usize) },
            Some(entry) => {
                let (row, weight) = self.listed.borrow()[entry];
                Fetched { row: row.into(), weight: weight.into() }
            }
        }))
    }

    fn hash(&self, row: u64, column: ColumnId) -> Option<u64> {
        let open = self.open(column)?;
        match open.codebook.column.codes().get(row as usize) {
            NULL_CODE => None,
            // As in the key index, an omitted value equals no other.
            code if code == open.codebook.column.dictionary.omitted_code() => {
                Some(hash_integer(!(row as i64) << 24))
            }
            code => open.codebook.hash(code),
        }
    }

    fn position(&self, row: u64, column: ColumnId) -> f64 {
        self.open(column)
            .map_or(f64::NAN, |open| open.codebook.position(open.codebook.column.codes().get(row as usize)))
    }
}

fn distinct_keys(table: &Table, column: ColumnId) -> Option<f64> {
    let keys = match table.manifest.key_number(&[column]) {
        Some(number) => table.manifest.keys[number].distinct,
        None => table.column(column)?.dictionary.len().into(),
    };
    Some(keys.max(1.0))
}

fn hash_in_order(key: &Key, columns: &[ColumnId]) -> Option<u64> {
    hash_key(columns.iter().map(|&id| Some(key.iter().find(|part| part.0 == id)?.1)))
}

fn is_same_set(left: &[ColumnId], right: &[ColumnId]) -> bool {
    left.len() == right.len() && left.iter().all(|column| right.contains(column))
}
