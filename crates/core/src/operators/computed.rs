//! Runs expressions on sampled values, within a budget of calls.

use super::WeightedRows;
use super::weighted::{Drawn, Types, position};
use crate::build::ColumnBuffer;
use crate::derive::Values;
use crate::estimate::Effort;
use crate::filter::{OpaquePredicate, Outcome};
use crate::graph::Relation;
use crate::synopsis::{Column, ComputedColumn, NULL_CODE, StoredColumn, Table};
use crate::tree::{self, Expr, Program, Type, Var};
use crate::util::cache::{Keyed, cached, key_of, keyed};
use crate::util::hash::Map;
use crate::value::{ColumnId, Value};
use smallvec::SmallVec;
use std::rc::Rc;

/// Above every attribute number.
const FIRST_ID: ColumnId = 10_000;
/// The calls for a column to join or group on.
const CALLS: usize = 16_384;
/// The most calls of a condition, and the rows of the query for each. The least, a sixteenth, tell 5% to within a fifth.
const CONDITION_CALLS: usize = 8192;
const ROWS_PER_CONDITION_CALL: usize = 16;
/// Rows whose input has been seen before cost no call, but must still be indexed.
const ROWS_PER_CALL: usize = 8;
/// A more expensive expression, in calls of a simple operator, is not run on every tuple.
pub(super) const MAX_TUPLE_COST: f64 = 50.0;

pub(super) type Inputs = Vec<(ColumnId, Rc<Column>)>;

pub(super) fn inputs_in(table: &Table, program: &Program) -> Option<Inputs> {
    program.inputs.iter().map(|input| Some((input.id, table.column(input.id)?))).collect()
}

/// The cost of one call on these columns, in calls of a simple operator.
pub(super) fn cost(program: &Program, inputs: &Inputs) -> f64 {
    /// Reading this many bytes takes about as long as a simple operator.
    const BYTES_PER_OPERATOR: f64 = 64.0;
    let bytes = |input: &(ColumnId, Rc<Column>)| {
        input.1.dictionary.bytes() as f64 / f64::from(input.1.dictionary.len().max(1))
    };
    program.cost * (inputs.iter().map(bytes).sum::<f64>() / BYTES_PER_OPERATOR).max(1.0)
}

/// How often a program of this cost may be run for one use, if a cheap one may be run `calls` times.
fn call_budget(cost: f64, calls: usize, effort: Effort) -> Option<usize> {
    /// An expression of this cost, in simple operators, gets all the calls.
    const CHEAP: f64 = 4.0;
    /// Fewer calls tell nothing, so even the least effort gets these, unless each costs more than this.
    const MIN_CALLS: (f64, f64) = (64.0, 256.0);
    let least = MIN_CALLS.0 * MIN_CALLS.1 / cost.max(MIN_CALLS.1);
    Some((effort.scale(calls) as f64 * CHEAP / cost.max(CHEAP) + least) as usize).filter(|&calls| calls > 0)
}

/// Runs a condition on the rows that pass the filter so far. `selectivities` are the database's, and that of the rows
/// whose values were too wide to keep.
pub(super) fn test_sample(
    relation: &Relation,
    program: Program,
    selectivities: [f64; 2],
    effort: Effort,
) -> Option<Outcome> {
    let inputs = inputs_in(&relation.table, &program).filter(|inputs| !inputs.is_empty())?;
    // The query itself runs the condition only on the rows that pass the others.
    let least = if relation.table.is_whole() || relation.filter.passes_all() {
        CONDITION_CALLS / 2
    } else {
        CONDITION_CALLS / 16
    };
    let calls = (relation.passing_weight() as usize / ROWS_PER_CONDITION_CALL).clamp(least, CONDITION_CALLS);
    let budget = call_budget(cost(&program, &inputs), calls, effort)?;
    let outcome = cached(
        (relation, program, budget, selectivities.map(keyed)),
        |(relation, mut program, budget, [stock, wide])| {
            let (table, needles) = (&*relation.table, &program.needles.clone());
            let columns = &inputs_in(table, &program)?;
            let predicate = OpaquePredicate {
                table,
                columns,
                budget,
                stock_selectivity: stock.1,
                wide_selectivity: wide.1,
                needles,
            };
            Some((
                predicate.evaluate(&relation.filter, &mut |values| program.code.test(values)),
                table.sampled_rows() / 8,
            ))
        },
    );
    outcome.map(Rc::unwrap_or_clone)
}

/// The program's value in the first of `rows`, for as far as `calls` go. It is NULL in those that are left out.
fn compute(
    program: &mut Program,
    data_type: &Type,
    inputs: &[&Column],
    rows: (usize, impl Iterator<Item = usize>),
    calls: usize,
) -> Option<StoredColumn> {
    // Each call adds a result, and each visited row points to one.
    let (mut results, mut result_of_row) = (ColumnBuffer::new(data_type.kind()), Vec::new());
    let mut by_code: Map<u32, usize> = Map::default();
    let mut reached = rows.0;
    for (visited, row) in rows.1.enumerate() {
        let code = if let [only] = inputs { Some(only.codes().get(row)) } else { None };
        let known = code.and_then(|code| by_code.get(&code).copied());
        if visited / ROWS_PER_CALL >= calls || known.is_none() && results.rows() >= calls {
            reached = row;
            break;
        }
        result_of_row.push((row, known.unwrap_or(results.rows())));
        if known.is_none() {
            by_code.extend(code.map(|code| (code, results.rows())));
            let values: SmallVec<[Value; 4]> = inputs.iter().map(|column| column.value(row)).collect();
            program.code.compute(&values, &mut |value| results.push(value))?;
        }
    }
    let StoredColumn { values, codes } = results.to_stored(|bytes| position(data_type, bytes));
    let mut by_row = vec![NULL_CODE; reached];
    result_of_row.into_iter().for_each(|(row, result)| by_row[row] = codes[result]);
    Some(StoredColumn { values, codes: by_row })
}

impl Drawn {
    /// The position of the column that holds `expr`, which is computed from the others if need be.
    pub fn position_of(&mut self, expr: &Expr) -> Option<usize> {
        if let Some(column) = expr.find_in(&self.columns) {
            return Some(column.id as usize);
        }
        let (data_type, values) = on_drawn_rows(self, expr)?;
        let var = Var { relation: usize::MAX, column: self.columns.len() as i16 };
        Some(
            self.add(tree::Column { holds: Some(expr.clone()), ..tree::Column::new(var, data_type) }, values),
        )
    }
}

fn on_drawn_rows(drawn: &Drawn, expr: &Expr) -> Option<(Type, Values)> {
    let (data_type, program) =
        (expr.data_type()?, expr.compile(&drawn.columns).filter(|_| expr.cost() <= MAX_TUPLE_COST)?);
    let read: Vec<&Values> =
        program.inputs.iter().map(|input| &drawn.rows.columns[input.id as usize]).collect();
    let values = cached(
        (program, Keyed(data_type.id(), &data_type), read, drawn.rows.len()),
        |(mut program, data_type, read, rows)| {
            let columns: Vec<Column> = read.iter().map(|values| values.to_column()).collect();
            let inputs: Vec<&Column> = columns
                .iter()
                .map(|column| (column.omitted_rows == 0).then_some(column))
                .collect::<Option<_>>()?;
            let stored = compute(&mut program, data_type.1, &inputs, (rows, 0..rows), usize::MAX)?;
            let bytes = stored.bytes();
            Some((Values { kind: data_type.1.kind(), stored }, bytes))
        },
    )?;
    Some((data_type, Rc::unwrap_or_clone(values)))
}

/// An expression's value in the passing rows among a sample's first rows, so that a query can join and group on it.
pub(super) struct Computed {
    key: u64,
    data_type: Type,
    stored: StoredColumn,
}

impl Computed {
    pub fn new(rows: &WeightedRows, expr: &Expr, effort: Effort) -> Option<Rc<Self>> {
        let (data_type, program) = (expr.data_type()?, expr.compile(&rows.columns)?);
        let inputs = inputs_in(&rows.relation.table, &program)
            .filter(|inputs| inputs.iter().all(|input| input.1.omitted_rows == 0))?;
        let calls = call_budget(cost(&program, &inputs), CALLS, effort)?;
        cached((&rows.relation, program, Keyed(data_type.id(), data_type), calls), |arguments| {
            let (key, (Relation { table, filter }, mut program, Keyed(_, data_type), calls)) =
                (key_of(&arguments), arguments);
            let (inputs, passing) = (inputs_in(table, &program)?, filter.to_bitmap());
            let inputs: Vec<&Column> = inputs.iter().map(|input| &*input.1).collect();
            let stored =
                compute(&mut program, &data_type, &inputs, (table.sampled_rows(), passing.ones()), calls)?;
            let bytes = stored.bytes();
            Some((Self { key, data_type, stored }, bytes))
        })
    }

    /// The id of the column that is computed in this position among a relation's.
    pub fn id(position: usize) -> ColumnId {
        FIRST_ID + position as ColumnId
    }

    pub fn column(&self) -> Column {
        self.stored.to_column(self.data_type.kind())
    }

    /// The relation with the computed columns, cut to the rows that all of them reached.
    pub fn add_to(relation: &Relation, all: &[Rc<Self>]) -> Relation {
        let Some(rows) = all.iter().map(|computed| computed.stored.codes.len()).min() else {
            return relation.clone();
        };
        let describe = |(position, computed): (usize, &Rc<Self>)| {
            let id = Self::id(position);
            ComputedColumn {
                id,
                column: computed.column(),
                host: Rc::new(Types(vec![(id, computed.data_type.clone())])),
            }
        };
        let id = key_of(&(&relation.table, all.iter().map(|computed| computed.key).collect::<Vec<_>>()));
        let table = Rc::new(relation.table.view(id, rows, all.iter().enumerate().map(describe).collect()));
        Relation { table, filter: relation.filter.truncated(rows).into() }
    }
}
