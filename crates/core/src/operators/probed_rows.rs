//! A relation's rows for walks: from its synopsis where that has them, and otherwise through an index.

use super::WeightedRows;
use crate::auto::Change;
use crate::estimate::Effort;
use crate::graph::JoinGraph;
use crate::heuristics::tiers::PROBE_START_ROWS;
use crate::methods::walk::{
    Candidates, Fanout, Fetched, IndexLookups, Key, KeyValues, RowSource, SampledRows, Spent, Steps,
    needing_sampled_rows,
};
use crate::synopsis::Column;
use crate::value::{ColumnId, KeyColumns};
use std::cell::{Cell, RefCell};
use std::rc::Rc;

/// Candidates and rows from this number on are the live table's. Those before it are the synopsis's.
const FIRST_LIVE: u64 = 1 << 40;
/// With this many passing rows, a sample is as good a start as an index, and cheaper.
const ENOUGH_SAMPLED_ROWS: usize = 100;

/// What the sources of one query level have in common.
#[derive(Default)]
pub struct Shared {
    values: RefCell<KeyValues>,
    /// Whether the current walks have used an index.
    pub has_probed: Cell<bool>,
    /// Whether they have met a lookup that left rows out, so that they count too few.
    pub has_missed_rows: Cell<bool>,
}

pub struct ProbedRows {
    sampled: SampledRows,
    /// What a sampled row's weight is multiplied by, to stand for the table now.
    scale: f64,
    change: Change,
    /// The sampled columns whose values other relations may be searched for.
    searchable: Vec<(ColumnId, Rc<Column>, u64)>,
    live: Option<RefCell<Box<dyn IndexLookups>>>,
    shared: Rc<Shared>,
}

impl ProbedRows {
    pub fn new(
        graph: &JoinGraph,
        relation: usize,
        parts: &[WeightedRows],
        effort: Effort,
        shared: Rc<Shared>,
    ) -> Option<Self> {
        let first = &parts[0];
        let sampled = SampledRows::new(graph, relation)?.starting_from(effort.scale(PROBE_START_ROWS));
        let column = |id| first.columns.iter().find(|column| column.id == id);
        let searchable = |id| {
            let values = graph.table(relation).column(id).filter(|values| values.omitted_rows == 0)?;
            Some((id, values, column(id)?.data_type.family()))
        };
        let change = Change::of(&parts.iter().map(|part| part.input.clone()).collect::<Vec<_>>());
        let lacks_rows = change != Change::None || !first.relation.table.is_whole();
        let source = WeightedRows::source_of(parts)
            .filter(|_| lacks_rows && !needing_sampled_rows(graph).contains(relation));
        let joined: Option<Vec<_>> = sampled.columns().map(|id| column(id).cloned()).collect();
        let live = source.zip(joined).and_then(|(source, joined)| source.lookups(&joined)).map(RefCell::new);
        // On an inner side, the graph's filter has been thinned by what could not be evaluated.
        let is_thinned = graph.inner_sides(graph.all()).contains(relation);
        let scale = if is_thinned { first.assumed.growth } else { first.assumed.scale() };
        Some(Self {
            searchable: sampled.columns().filter_map(searchable).collect(),
            sampled,
            scale,
            change,
            live,
            shared,
        })
    }

    /// The entries that an index would read when `known` columns have values, unless the synopsis serves.
    pub fn expected_entries(&self, known: &[ColumnId]) -> Option<f64> {
        let live = self.live.as_ref()?;
        if known.is_empty()
            && self.change != Change::NewRows
            && self.sampled.sampled_passing_rows() >= ENOUGH_SAMPLED_ROWS
        {
            return None;
        }
        live.borrow_mut().expected_entries(known, &self.sampled)
    }

    /// `None` leaves the key to the synopsis, which has a sample of every heavy one.
    fn probe(&self, key: &Key, steps: &mut Steps) -> Result<Option<Candidates>, Spent> {
        let known: KeyColumns = key.iter().map(|part| part.0).collect();
        let (Some(_), Some(live)) = (self.expected_entries(&known), &self.live) else { return Ok(None) };
        let Some(entries) =
            live.borrow_mut().look_up(key, &self.sampled, &self.shared.values.borrow(), steps)?
        else {
            return Ok(None);
        };
        if entries.is_cut_short {
            if self.change == Change::None && !key.is_empty() {
                return Ok(None);
            }
            self.shared.has_missed_rows.set(true);
        }
        self.shared.has_probed.set(true);
        let numbers = FIRST_LIVE + entries.entries.start as u64..FIRST_LIVE + entries.entries.end as u64;
        Ok(Some(Candidates { numbers, is_complete: !entries.is_cut_short && entries.runs_every_test }))
    }

    fn live_cell(&self, row: u64, column: ColumnId) -> Option<(Option<u64>, f64)> {
        Some(self.live.as_ref()?.borrow().cell(row.checked_sub(FIRST_LIVE)?, column))
    }
}

impl RowSource for ProbedRows {
    fn fanout(&self, columns: &[ColumnId]) -> Fanout {
        let sampled = self.sampled.fanout(columns);
        let rows = sampled.rows * self.scale;
        match self.expected_entries(columns) {
            // The index also returns rows that fail the other restrictions.
            Some(entries) => Fanout { rows, penalty: (entries / rows.max(1.0)).max(1.0) },
            None if self.change == Change::NewRows => Fanout { rows, penalty: f64::from(f32::MAX) },
            None => Fanout { rows, ..sampled },
        }
    }

    fn find(&self, key: &Key, steps: &mut Steps) -> Result<Candidates, Spent> {
        let mut sampled = self.sampled.find(key, steps)?;
        sampled.is_complete &= self.change == Change::None && self.scale == 1.0;
        if !sampled.is_complete
            && let Some(probed) = self.probe(key, steps)?
        {
            return Ok(probed);
        }
        self.shared.has_missed_rows.update(|missed| missed || self.change == Change::NewRows);
        Ok(sampled)
    }

    fn fetch(&self, key: &Key, candidate: u64, steps: &mut Steps) -> Result<Option<Fetched>, Spent> {
        let Some((entry, live)) = candidate.checked_sub(FIRST_LIVE).zip(self.live.as_ref()) else {
            let fetched = self.sampled.fetch(key, candidate, steps)?;
            return Ok(fetched.map(|fetched| Fetched { weight: fetched.weight * self.scale, ..fetched }));
        };
        let mut live = live.borrow_mut();
        let fetched = live.fetch(entry as usize, &mut self.shared.values.borrow_mut(), steps)?;
        let has_key = |fetched: &Fetched| {
            key.iter().all(|&(column, hash)| live.cell(fetched.row, column).0 == Some(hash))
        };
        Ok(fetched.filter(has_key).map(|fetched| Fetched { row: FIRST_LIVE + fetched.row, ..fetched }))
    }

    fn hash(&self, row: u64, column: ColumnId) -> Option<u64> {
        if let Some(cell) = self.live_cell(row, column) {
            return cell.0;
        }
        let hash = self.sampled.hash(row, column)?;
        if let Some((_, values, family)) = self.searchable.iter().find(|searchable| searchable.0 == column) {
            self.shared.values.borrow_mut().remember(hash, *family, || values.value(row as usize).into());
        }
        Some(hash)
    }

    fn position(&self, row: u64, column: ColumnId) -> f64 {
        self.live_cell(row, column).map_or_else(|| self.sampled.position(row, column), |cell| cell.1)
    }
}
