//! A table as join discovery sees it: a plain one, or a partitioned one with all its partitions.

use super::growth::Grown;
use super::leaf::{Counted, Order};
use super::partitions::Partitions;
use super::passes::Sketches;
use super::progress::Progress;
use super::spool::{Spool, Spooled};
use super::{Outcome, Report, Trigger, limits, sample_limits};
use crate::pg::catalog::relation::{Relation, RelationKind};
use crate::pg::errors::report::Failure;
use crate::pg::storage::tuple::RowAddress;
use crate::store::descriptor::Request;
use crate::store::joins::Join;
use crate::store::{exclusions, joins};
use cardest_core::build::{DomainWeights, Layout};
use cardest_core::discovery::{Key, TableSchema};
use cardest_core::synopsis::{Degrees, KeyInfo, KeySummary};
use cardest_core::value::{ColumnId, ColumnInfo, KeyColumns};
use std::time::Instant;

/// What join discovery and the samples of other tables need to know of a table.
pub struct CountedKeys {
    pub keys: Vec<KeyInfo>,
    pub summaries: Vec<Spooled>,
}

impl CountedKeys {
    pub fn summary(&self, columns: &[ColumnId], spool: &Spool) -> Option<KeySummary> {
        let key = self.keys.iter().position(|key| key.columns.as_slice() == columns)?;
        Some(spool.get(&self.summaries[key], KeySummary::decode))
    }
}

/// A table after its first pass.
pub struct Profiled<'a> {
    pub schema: &'a TableSchema,
    pub counted: CountedKeys,
    layout: Layout,
    request: Request,
    rows: Rows,
    seconds: f64,
}

enum Rows {
    Own(Box<Counted>),
    Grown(Box<Grown>),
    Partitioned(Box<Partitions>),
}

impl<'a> Profiled<'a> {
    pub fn scan(
        schema: &'a TableSchema,
        keys: &[KeyColumns],
        trigger: &Trigger,
        spool: &mut Spool,
        progress: &mut Progress,
    ) -> Result<Self, Failure> {
        let start = Instant::now();
        let relation = Relation::open(schema.id.into()).expect("a locked table");
        let (layout, request) = (layout_of(&relation, keys), trigger.request(relation.oid()));
        let (mut keys, mut summaries) = (Vec::new(), Vec::new());
        let mut summarize = |key, mut degrees: Degrees| {
            let columns = layout.key_columns(key);
            apply_unique_index(schema, &columns, &mut degrees);
            keys.push(KeyInfo::new(columns, &degrees));
            summaries.push(KeySummary::new(&degrees, limits(request).summary_keys()).encode());
        };
        let rows = match relation.kind() {
            RelationKind::Partitioned => Rows::Partitioned(
                Partitions::scan(&relation, &layout, request, trigger, spool, progress, summarize)?.into(),
            ),
            _ => match Grown::scan(&relation, &layout, request, trigger, spool, progress, &mut summarize)? {
                Some(grown) => Rows::Grown(grown.into()),
                None => Rows::Own(
                    Counted::scan(
                        &relation,
                        layout.clone(),
                        request,
                        RowAddress::default(),
                        spool,
                        progress,
                        summarize,
                    )?
                    .into(),
                ),
            },
        };
        if let Rows::Partitioned(partitions) = &rows {
            for (key, summary) in partitions.kept_keys() {
                keys.push(key.clone());
                summaries.push(summary.clone());
            }
        }
        let summaries = summaries.into_iter().map(|summary| spool.put(summary)).collect();
        let counted = CountedKeys { keys, summaries };
        Ok(Self { schema, counted, layout, request, rows, seconds: start.elapsed().as_secs_f64() })
    }

    /// The table's report, then those of its partitions.
    pub fn sample(
        &self,
        weights_of: impl Fn(&Key, bool) -> DomainWeights,
        joins: impl Iterator<Item = &'a Join>,
        spool: &Spool,
        progress: &mut Progress,
    ) -> Result<Vec<Report>, Failure> {
        let (start, table, keys) = (Instant::now(), self.schema.id.into(), &self.counted.keys);
        let weights_of = |info: &KeyInfo| {
            let key = Key { table: self.schema.id, columns: info.columns.clone() };
            weights_of(&key, self.schema.has_lookup_index(&key.columns))
        };
        let weights: Vec<DomainWeights> = keys.iter().map(weights_of).collect();
        let trim = |key: usize, mut degrees: Degrees| {
            apply_unique_index(self.schema, &keys[key].columns, &mut degrees);
            // Cyclic joins close on the degrees of composite keys.
            if !weights[key].is_joined() && keys[key].columns.len() == 1 {
                degrees.shrink_if_unique(limits(self.request).summary_keys());
            }
            degrees
        };
        let (outcome, mut reports) = match &self.rows {
            Rows::Own(counted) => {
                let limits = sample_limits(self.request, &self.layout, counted.row_bytes);
                let order = Order {
                    request: self.request,
                    limits,
                    domains: &weights,
                    sketches: Sketches::UnlessWhole,
                    first_row: 0,
                    parent_degrees: &[],
                };
                (
                    Outcome::Analyzed(counted.sample(order, spool, progress, trim)?.save(table, progress)),
                    Vec::new(),
                )
            }
            Rows::Grown(grown) => {
                (Outcome::Analyzed(grown.sample(&weights, spool, progress, trim)?), Vec::new())
            }
            Rows::Partitioned(partitions) => partitions.sample(&weights, spool, progress, trim)?,
        };
        if Relation::open(table).is_some_and(|relation| !relation.is_temporary()) {
            joins::remember(table, joins);
        }
        let seconds = self.seconds + start.elapsed().as_secs_f64();
        reports.insert(0, Report { table, outcome, seconds });
        Ok(reports)
    }
}

fn layout_of(relation: &Relation, keys: &[KeyColumns]) -> Layout {
    let (mut columns, excluded) = (relation.columns(), exclusions::of(relation.oid()));
    columns.retain(|column| !excluded.has(column.number));
    let position = |id: &ColumnId| columns.iter().position(|column| column.number == *id);
    Layout {
        columns: columns
            .iter()
            .map(|column| ColumnInfo { id: column.number, kind: column.value_type.kind })
            .collect(),
        keys: keys.iter().filter_map(|key| key.iter().map(position).collect()).collect(),
    }
}

fn apply_unique_index(schema: &TableSchema, key: &[ColumnId], degrees: &mut Degrees) {
    if schema.indexes.iter().any(|index| index.is_unique && index.columns.iter().all(|id| key.contains(id))) {
        degrees.assume_unique();
    }
}
