//! An n-ary join. It hands the rows of its inputs to `auto::Pipeline`, which counts any set of them.

use super::draw::{Focus, draw};
use super::join_graph::GraphBuilder;
use super::probed_rows::{ProbedRows, Shared};
use super::{Estimation, Outcome, Parts, Request, UNSAMPLED, WeightedRows, barrier, cheap};
use crate::auto::changes::{blocks_to_read, could_be_costly};
use crate::auto::{Findings, Indexes, JoinTerm, Paths, Pipeline};
use crate::derive::Rows;
use crate::estimate::{Effort, Reason};
use crate::graph::JoinGraph;
use crate::heuristics::sizes::MAX_JOIN_TERMS;
use crate::methods::walk::RowSource;
use crate::tree::{Join, JoinInput, Node, Rights, Tree};
use crate::util::relation_set::RelationSet;
use crate::value::ColumnId;
use std::cell::{Cell, RefCell};
use std::rc::Rc;

/// A node as a join. Any other node is the join of itself alone.
pub struct JoinCounts {
    pub(super) join: Option<Tree>,
    pub(super) rights: Rights,
    /// By input. One without an estimate has a row of no columns.
    pub inputs: Rc<[Parts]>,
    /// The inputs without one, and why.
    pub(super) unknown: Vec<(RelationSet, Reason)>,
    pub pipeline: RefCell<Pipeline>,
}

pub(super) fn rows(estimation: &Estimation, tree: &Tree, join: &Join, request: &Request) -> Outcome<Parts> {
    match (&join.inputs[..], request.rights) {
        (_, Rights::Policy | Rights::View) if !join.has_all_conditions => Err(barrier::UNCLEAR_VIEW),
        ([only], Rights::Policy | Rights::View) => {
            estimation.rows(&only.node, &input_request(estimation, join, only, request.rights))
        }
        ([_], Rights::Role) => {
            let counts = estimation.join(tree);
            counts.unknown.first().map_or_else(|| Ok(counts.inputs[0].clone()), |unknown| Err(unknown.1))
        }
        // Which of its tuples are drawn would depend on those that a later condition hides.
        (_, Rights::View) => Err(barrier::UNCLEAR_VIEW),
        _ => draw(estimation, tree, request, Focus::Any)?.into_parts(),
    }
}

fn input_request(estimation: &Estimation, join: &Join, input: &JoinInput, rights: Rights) -> Request {
    let tables: Vec<Paths> = join.inputs.iter().map(cheap::size).collect();
    let blocks = blocks_to_read(&tables, &estimation.policy) as u32;
    let is_costly = join.is_subquery || could_be_costly(&tables, &estimation.policy);
    let is_joined = rights != Rights::Role && (join.is_subquery || join.inputs.len() > 1);
    Request {
        blocks,
        is_costly,
        is_joined,
        ..Request::new(Vec::new(), rights).of(input.columns.iter().copied())
    }
}

impl Estimation {
    /// The counts of a `Node::Join`, or of a barrier that has one as its input.
    pub fn join(&self, tree: &Tree) -> Rc<JoinCounts> {
        match &**tree {
            Node::Barrier(barrier) => self.join_with(&barrier.input, Rights::View),
            _ => self.join_with(tree, Rights::Role),
        }
    }

    pub(super) fn join_with(&self, tree: &Tree, rights: Rights) -> Rc<JoinCounts> {
        self.once(&self.joins, tree, rights, || {
            let Node::Join(join) = &**tree else {
                return JoinCounts::new(self, None, rights, vec![Err(UNSAMPLED)]);
            };
            let of_inputs = |separates_appended| -> Vec<Outcome<Parts>> {
                let request =
                    |input| Request { separates_appended, ..input_request(self, join, input, rights) };
                join.inputs.iter().map(|input| self.rows(&input.node, &request(input))).collect()
            };
            let mut inputs = of_inputs(false);
            // New rows mostly join other new rows.
            if inputs.len() > 1
                && inputs.iter().flatten().flatten().any(|part| part.assumed.is_mostly_appended)
            {
                inputs = of_inputs(true);
            }
            if rights != Rights::Role {
                let visible = barrier::visible_inputs(self, join, inputs, rights);
                inputs = (0..join.inputs.len())
                    .map(|input| Ok(vec![visible.as_ref().map_err(|&why| why)?[input].clone()]))
                    .collect();
            }
            JoinCounts::new(self, Some(tree.clone()), rights, inputs)
        })
    }

    pub(super) fn as_join(&self, tree: &Tree, request: &Request) -> Outcome<Rc<JoinCounts>> {
        let counts = match (&**tree, request.rights) {
            (Node::Join(_), Rights::Role) => self.join(tree),
            (Node::Join(join), rights) if join.inputs.len() > 1 => self.join_with(tree, rights),
            (Node::Barrier(barrier), _) if matches!(*barrier.input, Node::Join(_)) => self.join(tree),
            _ => JoinCounts::new(self, None, request.rights, vec![self.rows(tree, request)]),
        };
        counts.unknown.first().map_or(Ok(counts.clone()), |unknown| Err(unknown.1))
    }
}

impl JoinCounts {
    fn new(
        estimation: &Estimation,
        tree: Option<Tree>,
        rights: Rights,
        found: Vec<Outcome<Parts>>,
    ) -> Rc<Self> {
        let (mut inputs, mut unknown, mut combinations) = (Vec::new(), Vec::new(), 1);
        for parts in found {
            let parts = parts.and_then(|parts| {
                if combinations * parts.len() > MAX_JOIN_TERMS { Err("too many unions") } else { Ok(parts) }
            });
            unknown.extend(parts.as_ref().err().map(|&reason| (RelationSet::single(inputs.len()), reason)));
            let nothing = |_| {
                WeightedRows::of_rows(Vec::new(), &Rows::exact(Vec::new(), 1), Vec::new())
                    .into_iter()
                    .collect()
            };
            inputs.push(parts.unwrap_or_else(nothing));
            combinations *= inputs[inputs.len() - 1].len();
        }
        let (inputs, join): (Rc<[Parts]>, _) = (inputs.into(), as_join(&tree));
        let policy = estimation.policy.at(estimation.pace.get());
        let term = |(choice, chosen): (Vec<usize>, Vec<&WeightedRows>)| {
            let term = GraphBuilder::new(estimation, join, rights, chosen, &unknown).finish();
            JoinTerm { choice, models: estimation.host.models(&term.graph), ..term }
        };
        let terms: Vec<JoinTerm> = choices(&inputs).map(term).collect();
        let (graph, sources) = (terms[0].graph.clone(), vec![None; inputs.len()]);
        let (budget, shared) = (estimation.budget.clone(), Rc::default());
        let indexes = LiveIndexes {
            tree: tree.clone(),
            inputs: inputs.clone(),
            graph,
            effort: policy.effort,
            budget,
            sources,
            shared,
        };
        let by_input =
            inputs.iter().map(|parts| parts.iter().map(|part| part.input.clone()).collect()).collect();
        let pipeline =
            Pipeline::new(policy, by_input, terms, join.and_then(|join| join.limit), Box::new(indexes));
        Rc::new(Self { pipeline: pipeline.into(), join: tree, rights, inputs, unknown })
    }

    pub(super) fn join(&self) -> Option<&Join> {
        as_join(&self.join)
    }

    pub fn has_estimates(&self) -> bool {
        self.unknown.len() < self.inputs.len()
    }

    /// Why some of `inputs` has no estimate, if one has none.
    pub fn check(&self, inputs: RelationSet) -> Result<(), Reason> {
        self.unknown
            .iter()
            .find(|unknown| inputs.includes(unknown.0))
            .map_or(Ok(()), |unknown| Err(unknown.1))
    }
}

fn as_join(tree: &Option<Tree>) -> Option<&Join> {
    if let Node::Join(join) = &**tree.as_ref()? { Some(join) } else { None }
}

/// Each way to choose one part of every input: their positions, and the parts.
pub(super) fn choices(inputs: &[Parts]) -> impl Iterator<Item = (Vec<usize>, Vec<&WeightedRows>)> {
    (0..inputs.iter().map(Vec::len).product()).map(move |mut number: usize| {
        let mut choose = |parts: &Parts| {
            let position = number % parts.len();
            number /= parts.len();
            position
        };
        inputs
            .iter()
            .map(|parts| (choose(parts), parts))
            .map(|(position, parts)| (position, &parts[position]))
            .unzip()
    })
}

/// The probes of one join. What one has read, the next gets for nothing.
struct LiveIndexes {
    tree: Option<Tree>,
    inputs: Rc<[Parts]>,
    graph: Rc<JoinGraph>,
    effort: Effort,
    budget: Rc<Cell<usize>>,
    sources: Vec<Option<Rc<ProbedRows>>>,
    shared: Rc<Shared>,
}

impl LiveIndexes {
    fn source(&mut self, input: usize) -> Option<Rc<ProbedRows>> {
        if self.sources[input].is_none() {
            let rows =
                ProbedRows::new(&self.graph, input, &self.inputs[input], self.effort, self.shared.clone())?;
            self.sources[input] = Some(rows.into());
        }
        self.sources[input].clone()
    }
}

impl Indexes for LiveIndexes {
    fn is_point_lookup(&self, input: usize) -> bool {
        as_join(&self.tree).is_some_and(
            |join| matches!(&*join.inputs[input].node, Node::Scan(scan) if scan.table.is_point_lookup()),
        )
    }

    fn paths(&self, input: usize) -> Paths {
        let paths = as_join(&self.tree).map(|join| cheap::paths(&join.inputs[input])).unwrap_or_default();
        // Partitions and subqueries have their sizes elsewhere, but their synopses know them.
        let rows = self.inputs[input].iter().map(|part| part.relation.table.rows()).sum();
        if paths.pages > 0.0 {
            paths
        } else {
            Paths {
                rows,
                indexed_rows: if paths.rows > 0.0 { paths.indexed_rows.min(rows) } else { rows },
                ..paths
            }
        }
    }

    fn budget(&self) -> &Cell<usize> {
        &self.budget
    }

    fn rows(&mut self, input: usize) -> Option<Rc<dyn RowSource>> {
        Some(self.source(input)?)
    }

    fn can_look_up(&mut self, input: usize, columns: &[ColumnId]) -> bool {
        self.source(input).is_some_and(|source| source.expected_entries(columns).is_some())
    }

    fn take_findings(&mut self) -> Findings {
        Findings {
            has_probed: self.shared.has_probed.take(),
            has_missed_rows: self.shared.has_missed_rows.take(),
        }
    }
}
