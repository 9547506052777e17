//! Columns computed from expressions, so that a query can join and group on them.

use super::evaluation::Runnable;
use super::fragment::Fragment;
use super::ordering::has_exact_positions;
use crate::pg::calls::Outcome;
use crate::pg::nodes::expr::Expr;
use crate::pg::planner::Root;
use crate::pg::values::numeric;
use crate::pg::values::types::ValueType;
use cardest_core::build::ColumnBuffer;
use cardest_core::estimate::Effort;
use cardest_core::graph::Relation;
use cardest_core::synopsis::{ComputedColumn, NULL_CODE, StoredColumn};
use cardest_core::util::hash::Map;
use cardest_core::util::memo::name_of;
use cardest_core::util::recent::recent_if_named;
use cardest_core::value::{ColumnId, Value};
use smallvec::SmallVec;
use std::cell::Cell;
use std::rc::Rc;

/// Above every attribute number.
const FIRST_ID: ColumnId = 10_000;
const CALLS: usize = 16_384;
/// Rows whose input has been seen before cost no call, but must still be indexed.
const ROWS_PER_CALL: usize = 8;

/// An expression's value in the passing rows among a fragment's first rows. It is NULL in the others.
pub struct Computed {
    name: Option<u64>,
    value_type: ValueType,
    stored: StoredColumn,
}

impl Computed {
    pub fn new(
        root: Root,
        fragment: &Fragment,
        expr: Expr,
        value_type: ValueType,
        effort: Effort,
    ) -> Option<Rc<Self>> {
        let runnable = Runnable::new(root, expr, |_| Some(fragment)).filter(|own| !own.has_wide_values())?;
        let budget = Some(runnable.call_budget(CALLS, effort)).filter(|&calls| calls > 0)?;
        let name = runnable
            .name_on(fragment, expr)
            .map(|name| name_of([name, budget as u64, value_type.base.to_u32().into()]));
        recent_if_named(name, || {
            let stored = Self::compute(runnable, fragment, value_type, budget)?;
            let bytes = 4 * stored.codes.len() + 8 * stored.values.integers.len() + stored.values.bytes.len();
            Some((Self { name, value_type, stored }, bytes))
        })
    }

    fn compute(
        runnable: Runnable,
        fragment: &Fragment,
        value_type: ValueType,
        budget: usize,
    ) -> Option<StoredColumn> {
        let (table, mut evaluator, columns) =
            (&fragment.relation.table, runnable.evaluator, runnable.columns);
        // Each call adds a result, and each row points to one, or to none.
        let mut results = ColumnBuffer::new(value_type.kind);
        let (mut result_of_row, mut calls) = (vec![None; table.sampled_rows()], 0u32);
        let mut by_code: Map<u32, u32> = Map::default();
        for (visited, row) in fragment.relation.filter.to_bitmap().ones().enumerate() {
            let code = if let [only] = &columns[..] { Some(only.1.codes().get(row)) } else { None };
            let known = code.and_then(|code| by_code.get(&code).copied());
            if visited >= ROWS_PER_CALL * budget || known.is_none() && calls as usize >= budget {
                result_of_row.truncate(row);
                break;
            }
            if known.is_none() {
                let values: SmallVec<[Value; 4]> = columns.iter().map(|column| column.1.value(row)).collect();
                match evaluator.compute(&values, &value_type, |value| results.push(value)) {
                    Outcome::Value(()) => {}
                    Outcome::Failed => results.push(Value::Null),
                    Outcome::Abandoned => return None,
                }
                by_code.extend(code.map(|code| (code, calls)));
                calls += 1;
            }
            result_of_row[row] = Some(known.unwrap_or(calls - 1));
        }
        let StoredColumn { values, codes } = results.to_stored(numeric::position);
        let codes = result_of_row
            .into_iter()
            .map(|result| result.map_or(NULL_CODE, |result| codes[result as usize]))
            .collect();
        Some(StoredColumn { values, codes })
    }

    pub fn has_exact_positions(&self) -> bool {
        has_exact_positions(&self.stored.to_column(self.value_type.kind))
    }

    /// The id of the column that is computed in this place among a relation's.
    pub fn id(place: usize) -> ColumnId {
        FIRST_ID + place as ColumnId
    }

    fn to_column(&self, id: ColumnId) -> Option<ComputedColumn> {
        let column = self.stored.to_column(self.value_type.kind);
        let values = || (0..=column.dictionary.omitted_code()).map(|code| column.dictionary.value(code));
        let describe = || {
            let hashes = values().map(|value| self.value_type.hash(value).unwrap_or(0)).collect();
            (hashes, values().map(|value| self.value_type.position(value).unwrap_or(f64::NAN)).collect())
        };
        let (hashes, positions) = crate::pg::errors::guard::sandboxed(describe)?;
        Some(ComputedColumn { id, column, hashes, positions })
    }
}

/// The relation with the computed columns, cut to the rows that all of them reached.
pub fn with_columns(relation: &Relation, computed: Vec<Rc<Computed>>) -> Option<Relation> {
    thread_local!(static VIEWS: Cell<u64> = const { Cell::new(0) });
    let Some(rows) = computed.iter().map(|column| column.stored.codes.len()).min() else {
        return Some(relation.clone());
    };
    let columns = computed.iter().enumerate().map(|(place, column)| column.to_column(Computed::id(place)));
    let names = computed.iter().map(|own| own.name.unwrap_or_else(|| VIEWS.replace(VIEWS.get() + 1)));
    let id = name_of(names.chain([relation.table.id]));
    let table = Rc::new(relation.table.view(id, rows, columns.collect::<Option<_>>()?));
    Some(Relation { table, filter: relation.filter.truncated(rows).into() })
}
