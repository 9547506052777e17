//! Evaluates conditions on sampled rows.

use super::{Estimation, Outcome, Parts, Request, WeightedRows, barrier, computed, parameter};
use crate::estimate::Verdict;
use crate::filter::{self, ColumnTest, Predicate, Selection, scatter};
use crate::heuristics::changes::NOTICED_WIDE_FRACTION;
use crate::tree::{Expr, Filter, Rights};
use crate::util::bitmap::Bitmap;

/// Further conditions that need the executor get the stock selectivity.
const MAX_OPAQUE_CONDITIONS: usize = 16;
/// Each subquery of a chain adds its own predicates, and intersects all of them again.
const MAX_PREDICATES: usize = 192;

pub(super) fn rows(estimation: &Estimation, filter: &Filter, request: &Request) -> Outcome<Parts> {
    let read = filter.conditions.iter().flat_map(|condition| condition.columns());
    let parts = estimation.rows(&filter.input, &request.of(read.chain(request.columns.iter().copied())))?;
    let conditions = parameter::bind_all(estimation, &filter.conditions, request.rights);
    let filtered = |part: WeightedRows| {
        let part = WeightedRows { source: None, ..part };
        match request.rights {
            _ if part.relation.filter.predicates().len() > MAX_PREDICATES => Err("too many conditions"),
            Rights::Role => Ok(apply(estimation, &part, &conditions)),
            rights => barrier::apply_exactly(estimation, &part, &conditions, rights),
        }
    };
    parts.into_iter().map(filtered).collect()
}

pub(super) fn stock_selectivity(conditions: &[Expr]) -> f64 {
    conditions.split_first().map_or(1.0, |(first, others)| first.stock_selectivity(others))
}

/// The parameters of `conditions` are bound.
pub(super) fn apply(estimation: &Estimation, rows: &WeightedRows, conditions: &[Expr]) -> WeightedRows {
    let (mut rows, mut opaque) = apply_comparisons(rows, conditions);
    // Each sees only the rows that the cheaper ones pass.
    opaque.sort_by(|a, b| a.cost().total_cmp(&b.cost()));
    let mut unevaluated = opaque.split_off(opaque.len().min(MAX_OPAQUE_CONDITIONS));
    for condition in opaque {
        let stock = condition.stock_selectivity(&[]);
        match run(estimation, &rows, &condition, stock)
            .or_else(|| any_of(estimation, &rows, &condition, stock))
        {
            Some(restricted) => rows = restricted,
            None => unevaluated.push(condition),
        }
    }
    if !unevaluated.is_empty() {
        rows.assumed.guess(stock_selectivity(&unevaluated));
    }
    rows
}

/// Applies the conditions that dictionaries answer, and returns the others.
pub(super) fn apply_comparisons(rows: &WeightedRows, conditions: &[Expr]) -> (WeightedRows, Vec<Expr>) {
    let table = &rows.relation.table;
    let mut predicates = rows.relation.filter.predicates().to_vec();
    let (mut by_column, mut others) = (Vec::<(ColumnTest, Vec<Expr>)>::new(), Vec::new());
    for condition in conditions.iter().cloned() {
        match condition.select(table, &rows.columns) {
            Some(Selection::Column(test)) => match by_column.iter_mut().find(|known| known.0.id == test.id) {
                Some((known, conditions)) => {
                    *known = test.and(known);
                    conditions.push(condition);
                }
                None => by_column.push((test, vec![condition])),
            },
            Some(Selection::Rows(passing)) => {
                predicates.push(Predicate::exact(passing, condition.stock_selectivity(&[])))
            }
            None => others.push(condition),
        }
    }
    predicates.extend(by_column.into_iter().filter_map(|(test, conditions)| {
        Predicate::of_codes(table, test.id, test.codes, test.values, stock_selectivity(&conditions))
    }));
    let mut rows = rows.clone();
    rows.relation.filter = filter::Filter::new(table.sampled_rows(), predicates).into();
    (rows, others)
}

fn run(estimation: &Estimation, rows: &WeightedRows, condition: &Expr, stock: f64) -> Option<WeightedRows> {
    let Some(program) = condition.compile(&rows.columns) else {
        return parameter::compare(estimation, rows, condition);
    };
    // Wide values are unlike the others, not least in their length.
    let table = &rows.relation.table;
    let is_wide = |id| {
        table.column(id).is_some_and(|column| {
            column.omitted_rows as f64 > NOTICED_WIDE_FRACTION * table.sampled_rows() as f64
        })
    };
    let is_unknown = program.inputs.iter().any(|input| is_wide(input.id)) && !condition.has_statistics();
    let wide = rows
        .source
        .as_ref()
        .filter(|_| is_unknown)
        .and_then(|source| source.wide_selectivity(condition, stock));
    let outcome = computed::test_sample(
        &rows.relation,
        program,
        [stock, wide.unwrap_or(stock)],
        estimation.policy.effort,
    )?;
    let mut rows = rows.restricted(outcome.predicate);
    if outcome.unknown_rows > 0.0 {
        rows.assumed.headroom *= 1.0 + outcome.unknown_rows / rows.relation.passing_weight().max(1.0);
        rows.assumed.is_guessed = true;
    }
    Some(rows)
}

/// An OR with a parameter among its terms. Each term picks its rows, or else a fraction of them at random.
fn any_of(
    estimation: &Estimation,
    rows: &WeightedRows,
    condition: &Expr,
    stock: f64,
) -> Option<WeightedRows> {
    let terms = condition.alternatives().filter(|terms| terms.len() <= MAX_OPAQUE_CONDITIONS)?;
    let table = &rows.relation.table;
    let (mut passing, mut is_exact) = (Bitmap::empty(table.sampled_rows()), true);
    for (seed, term) in (0..).zip(terms) {
        let restricted = match term.select(table, &rows.columns) {
            Some(selection) => rows.restricted(Predicate::exact(selection.into_rows(table), stock)),
            None => run(estimation, rows, &term, stock)?,
        };
        let fraction = restricted.assumed.unevaluated / rows.assumed.unevaluated;
        let mut picked = scatter(table.sampled_rows(), fraction, seed);
        picked.intersect(&restricted.relation.filter.to_bitmap());
        passing.unite(&picked);
        is_exact &= fraction == 1.0 && restricted.relation.filter.is_exact();
    }
    let mut restricted = rows.restricted(Predicate { is_exact, ..Predicate::exact(passing, stock) });
    restricted.assumed.is_provable = false;
    Some(restricted)
}

impl Estimation {
    /// The table of `part` under some of its conditions.
    pub fn restrict(&self, part: &WeightedRows, conditions: &[Expr]) -> WeightedRows {
        apply(self, &part.unfiltered(), &parameter::bind_all(self, conditions, Rights::Role))
    }

    /// The rows of a scan's `parts` under some of its conditions, unless that would be a guess.
    pub fn count_under(&self, parts: &[WeightedRows], conditions: &[Expr]) -> Verdict {
        WeightedRows::source_of(parts).ok_or("not the rows of one table")?;
        let parts: Parts = parts.iter().map(|part| self.restrict(part, conditions)).collect();
        let is_unknown = |part: &WeightedRows| part.assumed.is_guessed || part.assumed.is_refuted;
        if parts.iter().any(is_unknown) { Err("a guess") } else { self.total(&parts) }
    }
}
