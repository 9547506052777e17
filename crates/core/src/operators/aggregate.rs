//! GROUP BY and DISTINCT, and the aggregates of groups and of windows.

use super::draw::{Focus, affordable_tuples, draw};
use super::join_graph::GraphBuilder;
use super::weighted::Drawn;
use super::{Estimation, JoinCounts, Outcome, Parts, Request, UNSAMPLED, WeightedRows, barrier};
use crate::auto::{Counter, Policy, surviving_rows};
use crate::derive::{Groups, Order, Values};
use crate::estimate::{Estimate, Estimator, Method, Verdict};
use crate::graph::{Attribute, JoinGraph};
use crate::heuristics::derived::TRACED_ROWS_PER_TUPLE;
use crate::heuristics::sizes::MAX_GROUPING_KEYS;
use crate::heuristics::widening::ASSUMED_FRACTION_ERROR;
use crate::methods::sample::first_row_of_each_group;
use crate::synopsis::NULL_CODE;
use crate::tree::{Aggregate, Call, Column, Function, Node, Rights, Tree, Var};
use crate::util::hash::Set;
use crate::value::Value;
use std::rc::Rc;

/// As many as a cube of five columns has.
const MAX_SETS: usize = 32;

pub(super) fn rows(
    estimation: &Estimation,
    tree: &Tree,
    aggregate: &Aggregate,
    request: &Request,
) -> Outcome<Parts> {
    let calls: Vec<&Call> =
        aggregate.calls.iter().filter(|call| request.columns.contains(&call.output.var)).collect();
    if aggregate.keeps_rows && calls.is_empty() {
        return estimation.rows(&aggregate.input, request);
    }
    let below = input_request(aggregate, &calls, request)?;
    let in_place = || in_place(estimation, aggregate, &below);
    let has_all = |parts: &Parts| {
        parts.iter().all(|part| request.columns.iter().all(|&var| part.column(var).is_some()))
    };
    if let Some(parts) = calls.is_empty().then(in_place).flatten().filter(has_all) {
        return Ok(parts);
    }
    // The planner has asked for the groups before it asks for what they join.
    let counted = estimation.groups.borrow().get(&(Rc::as_ptr(tree), 0, ())).and_then(|known| known.1.ok());
    let grouped = on_sample(estimation, aggregate, &calls, &below, counted.map(|groups| groups.rows));
    grouped
        .and_then(|drawn| drawn.only(&request.columns).into_parts())
        .or_else(|reason| in_place().ok_or(reason))
}

fn input_request(aggregate: &Aggregate, calls: &[&Call], request: &Request) -> Outcome<Request> {
    if aggregate.sets.len() > MAX_SETS || aggregate.sets.iter().any(|keys| keys.len() > MAX_GROUPING_KEYS) {
        return Err("too many grouping keys");
    }
    let keys = || aggregate.sets.iter().flatten();
    let is_made_here =
        |var: &Var| keys().any(|key| key.0 == *var) || calls.iter().any(|call| call.output.var == *var);
    let read = keys()
        .map(|key| &key.1)
        .chain(calls.iter().flat_map(|call| &call.argument))
        .flat_map(|expr| expr.columns());
    Ok(request.of(read.chain(request.columns.iter().copied().filter(|var| !is_made_here(var)))))
}

/// Keeps one sampled row of each group, if the keys are columns of one table. Its degrees then still serve joins.
fn in_place(estimation: &Estimation, aggregate: &Aggregate, below: &Request) -> Option<Parts> {
    let ([keys], false) = (&aggregate.sets[..], aggregate.keeps_rows) else { return None };
    let vars: Vec<Var> =
        keys.iter().filter(|key| !key.1.is_constant()).map(|key| key.1.as_column()).collect::<Option<_>>()?;
    let counts = estimation.as_join(&aggregate.input, below).ok().filter(|_| !vars.is_empty())?;
    let passing: usize = counts.inputs.iter().flatten().map(|part| part.relation.filter.passing_rows()).sum();
    let is_affordable = match below.rights {
        Rights::Role => {
            !estimation.policy.is_tiered()
                || passing <= TRACED_ROWS_PER_TUPLE * affordable_tuples(estimation, &counts)
        }
        _ => matches!(&counts.inputs[..], [parts] if parts.iter().all(|part| part.relation.is_exact())),
    };
    let parts = match &counts.inputs[..] {
        _ if !is_affordable => return None,
        [only] => only.clone(),
        _ => vec![joining_rows(estimation, &counts, &vars)?],
    };
    distinct_in_place(estimation, &parts, &vars, &mut Set::default())
}

/// The rows that take part in the join, of the one input that has all `vars`.
fn joining_rows(estimation: &Estimation, counts: &JoinCounts, vars: &[Var]) -> Option<WeightedRows> {
    let input = counts
        .join()?
        .input_of(vars[0])
        .filter(|_| vars.iter().all(|var| var.relation == vars[0].relation))?;
    let (mut pipeline, part) = (counts.pipeline.borrow_mut(), &counts.inputs[input][0]);
    let policy = Policy { effort: pipeline.grouping_effort(), ..estimation.policy.clone() };
    let (term, graph) = (pipeline.only_term()?, pipeline.graph());
    if term.check(graph.all()).is_err()
        || graph.inner_sides(graph.all()).contains(input)
        || !Rc::ptr_eq(graph.table(input), &part.relation.table)
    {
        return None;
    }
    let mut reduced = part.reduced_to(surviving_rows(&policy, graph, input)?);
    reduced.assumed.is_provable &=
        term.inputs.iter().all(|input| input.assumed.is_provable && input.relation.is_exact());
    Some(reduced)
}

/// Keeps one row for each combination of `vars` that is not in `taken`.
pub(super) fn distinct_in_place(
    estimation: &Estimation,
    parts: &[WeightedRows],
    vars: &[Var],
    taken: &mut Set<u64>,
) -> Option<Parts> {
    let reduce = |part: &WeightedRows| {
        let family = |part: &WeightedRows, var| {
            part.column(var)
                .filter(|column| column.data_type.can_group())
                .map(|column| column.data_type.family())
        };
        let id = |&var: &Var| {
            family(part, var)
                .filter(|&same| family(&parts[0], var) == Some(same))
                .and(Some(part.column(var)?.id))
        };
        let ids: Vec<_> =
            vars.iter().map(id).collect::<Option<_>>().filter(|_| vars.len() <= MAX_GROUPING_KEYS)?;
        let is_first = taken.is_empty();
        let mut reduced = WeightedRows {
            source: None,
            ..part.reduced_to(first_row_of_each_group(&part.relation, &ids, taken)?)
        };
        let kept = reduced.relation.filter.passing_rows();
        if part.relation.table.is_whole() || kept == 0 {
            return Some(reduced);
        }
        // A sampled row's weight counts rows, not groups, so the total is fitted to the number of groups.
        let graph = JoinGraph::of_scan(part.relation.clone());
        let attributes: Vec<_> = ids.iter().map(|&column| Attribute { relation: 0, column }).collect();
        let groups = Counter::new(&estimation.policy, &graph, None).groups(graph.all(), &attributes)?.rows;
        let seen = if is_first {
            kept
        } else {
            first_row_of_each_group(&part.relation, &ids, &mut Set::default())?.count()
        };
        reduced.assumed.unevaluated *= groups * kept as f64 / seen as f64 / reduced.relation.passing_weight();
        Some(reduced.with_growth(1.0))
    };
    parts.iter().map(reduce).collect()
}

/// One row for each group of each set, with the calls that the sample can tell. `counted` is their number, if it is known.
fn on_sample(
    estimation: &Estimation,
    aggregate: &Aggregate,
    calls: &[&Call],
    below: &Request,
    counted: Option<f64>,
) -> Outcome<Drawn> {
    let extreme = |call: &Call| {
        let is_descending =
            [Function::Least, Function::Greatest].iter().position(|&function| function == call.function)?
                == 1;
        Some(Focus::First(Order { column: call.argument.as_ref()?.as_column()?, is_descending }, 1))
    };
    let focus = match (&aggregate.sets[..], calls) {
        ([keys], [only]) if keys.is_empty() && !aggregate.keeps_rows => extreme(only),
        ([keys], _) if !keys.is_empty() => {
            keys.iter().map(|key| key.1.as_column()).collect::<Option<_>>().map(Focus::Groups)
        }
        _ => None,
    };
    if below.rights == Rights::View && matches!(&*aggregate.input, Node::Join(join) if join.inputs.len() > 1)
    {
        return Err(barrier::UNCLEAR_VIEW);
    }
    let mut input = draw(estimation, &aggregate.input, below, focus.unwrap_or(Focus::Any))?;
    let mut sets: Vec<Vec<usize>> = Vec::new();
    for keys in &aggregate.sets {
        let positions: Vec<usize> =
            keys.iter().map(|key| input.position_of(&key.1)).collect::<Option<_>>().ok_or(UNSAMPLED)?;
        let computed = keys.iter().zip(&positions).filter(|(key, _)| key.1.as_column().is_none());
        computed.for_each(|(key, &position)| input.columns[position].var = key.0);
        sets.push(positions);
    }
    let with_argument = |call| {
        Some((
            call,
            Option::as_ref(&(call as &Call).argument)
                .map_or(Some(None), |expr| input.position_of(expr).map(Some))?,
        ))
    };
    let calls: Vec<(&Call, Option<usize>)> = calls.iter().copied().filter_map(with_argument).collect();
    let of_set = |keys: &Vec<usize>| {
        // An aggregate without groups has a row even of no rows, which no sampled one can stand for.
        if input.rows.is_empty() && keys.is_empty() && !aggregate.keeps_rows {
            return Err(UNSAMPLED);
        }
        let groups = Groups::new(&input.rows, keys, counted.filter(|_| sets.len() == 1));
        let mut output = Drawn { rows: groups.first_rows(&[]), columns: input.columns.clone(), ..input };
        sets.iter()
            .flatten()
            .filter(|key| !keys.contains(key))
            .for_each(|&key| output.rows.columns[key].stored.codes.fill(NULL_CODE));
        calls.iter().for_each(|&(call, argument)| {
            add_call(&mut output, &input, &groups, keys.is_empty(), call, argument).unwrap_or(())
        });
        if aggregate.keeps_rows {
            let (results, group_of_row) =
                (output.rows.columns.split_off(input.columns.len()), groups.of_rows());
            output.rows = input.rows.clone();
            output.rows.columns.extend(results.iter().map(|values: &Values| values.at(&group_of_row)));
        }
        Ok(output)
    };
    Ok(Drawn::concat(sets.iter().map(of_set).collect::<Outcome<_>>()?))
}

/// Adds the call's result for each group, if the sample has enough of their rows.
fn add_call(
    output: &mut Drawn,
    input: &Drawn,
    groups: &Groups,
    is_one_group: bool,
    call: &Call,
    argument: Option<usize>,
) -> Option<()> {
    // One sampled row can tell the extreme of a whole table, since it was chosen for that.
    let is_extreme = matches!(call.function, Function::Least | Function::Greatest);
    (groups.are_complete() || is_one_group && is_extreme).then_some(())?;
    let Some(position) = argument else {
        output.add_numbers(&call.output, &groups.sums(|_| 1.0));
        return Some(());
    };
    let (data_type, column) = (&input.columns[position].data_type, input.rows.columns[position].to_column());
    let counts = || groups.sums(|row| f64::from(column.value(row) != Value::Null));
    let sums = || groups.sums(|row| data_type.position(column.value(row)).unwrap_or(f64::NAN));
    let numbers = match call.function {
        Function::Count => counts(),
        Function::CountDistinct => groups.distinct_values(position).filter(|_| column.omitted_rows == 0)?,
        Function::Least | Function::Greatest => {
            let order = Order { column: position, is_descending: call.function == Function::Greatest };
            output.add(
                Column::new(call.output.var, data_type.clone()),
                data_type.kind().is_ordered().then(|| groups.extremes(order))?,
            );
            return Some(());
        }
        _ if !data_type.kind().is_ordered() => return None,
        Function::Sum => sums(),
        Function::Mean => sums().iter().zip(counts()).map(|(sum, count)| sum / count).collect(),
    };
    output.add_numbers(&call.output, &numbers);
    Some(())
}

impl Estimation {
    /// The rows of a `Node::Aggregate`, without making them. `expected` is the database's guess.
    pub fn groups(&self, tree: &Tree, expected: f64) -> Verdict {
        let Node::Aggregate(aggregate) = &**tree else { return self.count(tree, &[]) };
        self.once(&self.groups, tree, (), || {
            let below = input_request(aggregate, &[], &Request::new(Vec::new(), Rights::Role))?;
            let counts = self.as_join(&aggregate.input, &below)?;
            let count = || {
                let ([keys], true) =
                    (&aggregate.sets[..], counts.inputs.iter().all(|parts| parts.len() == 1))
                else {
                    return None;
                };
                let mut builder = GraphBuilder::new(
                    self,
                    counts.join(),
                    counts.rights,
                    counts.inputs.iter().flatten().collect(),
                    &[],
                );
                builder.effort = counts.pipeline.borrow_mut().grouping_effort();
                let varying = keys.iter().filter(|key| !key.1.is_constant());
                let attributes: Vec<_> =
                    varying.map(|key| Some(builder.attribute(&key.1, true)?.0)).collect::<Option<_>>()?;
                counts.pipeline.borrow_mut().groups(&builder.finish(), &attributes, expected)
            };
            // Grouping sets, groups over a union, and keys that read several tables.
            let sampled = || on_sample(self, aggregate, &[], &below, None).map(|groups| groups.rows.total());
            count().map_or_else(
                || Ok(Estimate::within_factor(sampled()?, ASSUMED_FRACTION_ERROR, Method::Sample)),
                Ok,
            )
        })
    }
}
