//! Computes the expressions of a table's indexes and statistics objects, for the rows that were kept.
//!
//! They are computed from the sampled values, after the scan, so that they cost nothing for other rows and
//! do not keep parallel workers out. Only a row with an input too wide to keep is read again.

use super::progress::Progress;
use crate::pg::catalog::access::as_role;
use crate::pg::catalog::definitions;
use crate::pg::catalog::relation::Relation;
use crate::pg::catalog::table_expression::{Calculator, Declaration, Folded};
use crate::pg::errors::report::attempt;
use crate::pg::process::memory::ScratchMemory;
use crate::pg::storage::heap::{Snapshot, scan_blocks};
use crate::pg::storage::tuple::RowAddress;
use crate::store::descriptor::{Addendum, EXPRESSION_COLUMNS, ExpressionMark};
use cardest_core::build::{ColumnBuffer, Layout, Limits, Sample};
use cardest_core::util::hash::evenly_spread;
use cardest_core::value::{ColumnInfo, Value};

/// As many rows as ANALYZE reads by default. The expressions of wide values are the costly ones.
const MAX_WIDE_ROWS: f64 = 30_000.0;
/// Each failure costs a subtransaction. An expression that fails this often is not tried on further rows.
const MAX_FAILURES: usize = 4096;
/// Enough to make a subtransaction's cost vanish, and few enough for the worker to give way in time.
const BATCH_ROWS: usize = 256;

/// Where the sampled rows lie in a heap, and the snapshot that saw them there.
pub struct Positions<'a> {
    pub positions: ColumnBuffer,
    pub snapshot: &'a Snapshot,
}

/// Adds a column to `sample` and `layout` for each expression, and describes them.
pub fn add_to(
    sample: &mut Sample,
    layout: &mut Layout,
    table: &Relation,
    positions: Option<&Positions>,
    limits: Limits,
    progress: &mut Progress,
) -> Addendum {
    let declarations = Declaration::all_of(table);
    let mut addendum = Addendum {
        declarations: declarations.iter().map(Declaration::fingerprint).collect(),
        ..Addendum::default()
    };
    if declarations.is_empty() {
        return addendum;
    }
    as_role(table.owner(), || {
        let expressions = distinct_expressions(&declarations);
        // The values of all expressions get the quarter of the memory that the sample leaves.
        let max_bytes = limits.memory_bytes / 4 / expressions.len().max(1);
        for (id, (expression, declarations)) in EXPRESSION_COLUMNS.zip(expressions) {
            let input = |&number: &i16| {
                Some(&sample.columns[layout.columns.iter().position(|column| column.id == number)?])
            };
            let Some(inputs) = expression.inputs.iter().map(input).collect::<Option<Vec<_>>>() else {
                continue;
            };
            let rows = sample.rows.importance.len();
            let values = Computation { table, expression: &expression, inputs, positions, rows, max_bytes }
                .run(progress);
            sample.columns.push(values);
            layout.columns.push(ColumnInfo { id, kind: expression.value_type.kind });
            let Folded { text, inputs, value_type, functions } = expression;
            let function_definitions = definitions::of_functions(&functions);
            addendum.type_definitions.extend(definitions::of_type(value_type.base).map(|hash| (id, hash)));
            addendum.expressions.push(ExpressionMark {
                id,
                text,
                inputs,
                declarations,
                functions,
                function_definitions,
            });
        }
    });
    addendum
}

/// Each with the fingerprints of the declarations that have it.
fn distinct_expressions(declarations: &[Declaration]) -> Vec<(Folded, Vec<u64>)> {
    let mut distinct: Vec<(Folded, Vec<u64>)> = Vec::new();
    for declaration in declarations {
        for text in declaration.expressions() {
            let Ok(Some(folded)) = attempt(|| text.fold()) else { continue };
            match distinct.iter_mut().find(|known| known.0.text.equals(&folded.text)) {
                Some(known) => known.1.push(declaration.fingerprint()),
                None => distinct.push((folded, vec![declaration.fingerprint()])),
            }
        }
    }
    distinct
}

struct Computation<'a> {
    table: &'a Relation,
    expression: &'a Folded,
    inputs: Vec<&'a ColumnBuffer>,
    positions: Option<&'a Positions<'a>>,
    rows: usize,
    max_bytes: usize,
}

impl Computation<'_> {
    fn run(&self, progress: &mut Progress) -> ColumnBuffer {
        let mut results = ColumnBuffer::new(self.expression.value_type.kind);
        let wide_rows =
            self.inputs.iter().map(|input| input.values().filter(|&value| value == Value::Omitted).count());
        let wide_fraction = MAX_WIDE_ROWS / wide_rows.sum::<usize>() as f64;
        let mut inputs: Vec<_> = self.inputs.iter().map(|input| input.values()).collect();
        let mut positions = self.positions.map(|positions| positions.positions.values());
        let (mut values, mut failures, mut scratch) = (Vec::new(), 0, ScratchMemory::new());
        while results.rows() < self.rows && failures < MAX_FAILURES {
            progress.tick(self.table.oid(), None);
            let mut taken = results.rows();
            let batch = || {
                let mut calculator =
                    Calculator::new(self.table, self.expression).expect("inputs that were sampled");
                for row in results.rows()..self.rows.min(results.rows() + BATCH_ROWS) {
                    values.clear();
                    values.extend(inputs.iter_mut().flat_map(Iterator::next));
                    let position = positions.as_mut().and_then(Iterator::next);
                    taken += 1;
                    match position {
                        Some(Value::Integer(position))
                            if values.contains(&Value::Omitted)
                                && evenly_spread(row as u64) < wide_fraction =>
                        {
                            self.add_from_table(RowAddress(position), &mut calculator, &mut results)
                        }
                        _ => self.add(calculator.of_values(values.iter().copied()), &mut results),
                    }
                }
            };
            let mut has_failed = false;
            scratch.run(|| has_failed = attempt(batch).is_err());
            if has_failed && taken == results.rows() {
                // It could not even be prepared, as when the owner may not call its function.
                break;
            } else if has_failed {
                results.push(Value::Omitted);
                failures += 1;
            }
        }
        (results.rows()..self.rows).for_each(|_| results.push(Value::Omitted));
        results
    }

    fn add_from_table(&self, position: RowAddress, calculator: &mut Calculator, results: &mut ColumnBuffer) {
        let (snapshot, row) = (self.positions.expect("a row that has a place").snapshot, results.rows());
        scan_blocks(self.table, snapshot, &[], [position.block()].into_iter(), |_, tuple| {
            if tuple.address == position {
                self.add(calculator.of_row(tuple), results);
            }
        });
        // The worker's snapshot may have moved past the row.
        if results.rows() == row {
            results.push(Value::Omitted);
        }
    }

    /// Omits values wherever the column is ahead of its budget, so that no stretch of the table gets none.
    fn add(&self, value: Value, results: &mut ColumnBuffer) {
        // Half of the budget is there from the start, since wide values may come first.
        let allowed = self.max_bytes / 2 * (self.rows + results.rows()) / self.rows;
        let fits = results.bytes() < allowed || !matches!(value, Value::Bytes(_));
        results.push(if fits { value } else { Value::Omitted });
    }
}
