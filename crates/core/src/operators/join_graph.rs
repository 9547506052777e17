//! Makes the join graph of one part of each input, from a join's classes and conditions.

use super::computed::{self, Computed, MAX_TUPLE_COST};
use super::{Estimation, WeightedRows, parameter};
use crate::auto::{JoinTerm, selectivity_of_unread_key};
use crate::estimate::{Effort, Reason};
use crate::filter::{Predicate, scatter};
use crate::graph::{Attribute, Comparison, Condition, JoinGraph, JoinKind, NULL_ROW, SpecialJoin, Test};
use crate::tree::{self, Column, EquivalenceClass, Expr, Join, JoinCondition, Rights, Strategy, Type, Var};
use crate::util::cache::key_of;
use crate::util::relation_set::RelationSet;
use crate::value::Value;
use smallvec::SmallVec;
use std::cell::RefCell;
use std::rc::Rc;

/// Further conditions get the stock selectivity.
const MAX_CONDITIONS: usize = 64;
const MAX_COMPUTED_COLUMNS: usize = 8;

pub(super) struct GraphBuilder<'a> {
    estimation: &'a Estimation,
    /// That of computing columns.
    pub effort: Effort,
    join: Option<&'a Join>,
    parts: Vec<&'a WeightedRows>,
    graph: JoinGraph,
    computed: Vec<Vec<Rc<Computed>>>,
    obstacles: Vec<(RelationSet, Reason)>,
    /// A subquery whose sample lacks a column that it is joined on, and an input that this must equal.
    unread_keys: Vec<(usize, usize)>,
}

pub(super) fn test_of(left: Attribute, strategy: Strategy, right: Attribute) -> Test {
    match strategy {
        Strategy::Equal => Test::Equal(left, right),
        Strategy::NotEqual => Test::Compare(left, Comparison::NotEqual, right),
        Strategy::Less => Test::Compare(left, Comparison::Less, right),
        Strategy::LessOrEqual => Test::Compare(left, Comparison::LessOrEqual, right),
        Strategy::Greater | Strategy::GreaterOrEqual => test_of(right, strategy.commuted(), left),
    }
}

impl<'a> GraphBuilder<'a> {
    /// `unknown` are the inputs without an estimate, which are joined to nothing.
    pub fn new(
        estimation: &'a Estimation,
        join: Option<&'a Join>,
        rights: Rights,
        parts: Vec<&'a WeightedRows>,
        unknown: &[(RelationSet, Reason)],
    ) -> Self {
        let (computed, obstacles) = (vec![Vec::new(); parts.len()], unknown.to_vec());
        let mut builder = Self {
            estimation,
            effort: estimation.policy.effort,
            join,
            parts,
            graph: JoinGraph::default(),
            computed,
            obstacles,
            unread_keys: Vec::new(),
        };
        let Some(join) = join.filter(|join| join.inputs.len() > 1) else { return builder };
        let known = unknown.iter().fold(join.all(), |known, input| known - input.0);
        join.classes.iter().for_each(|class| builder.add_class(class, known));
        for &(kind, left, right) in &join.special_joins {
            // A semi join may be done with whichever inputs have its key.
            if known.includes(right) && (known.includes(left) || kind == JoinKind::Semi) {
                builder.graph.special_joins.push(SpecialJoin {
                    kind,
                    left: left & known,
                    right,
                    on: Vec::new(),
                });
            }
        }
        for (position, condition) in
            join.conditions.iter().filter(|condition| known.includes(condition.inputs)).enumerate()
        {
            let test = (position < MAX_CONDITIONS).then(|| {
                builder.test(&parameter::bind(estimation, &condition.expr, rights), condition.inputs)
            });
            builder.add_condition(condition, test.flatten());
        }
        builder
    }

    pub fn finish(mut self) -> JoinTerm {
        let inner_sides = self.inner_sides();
        for (input, (part, computed)) in self.parts.iter().zip(&self.computed).enumerate() {
            let (mut relation, fraction) = (part.relation.clone(), part.assumed.unevaluated);
            // Whether a row has a match does not scale with the matches, so they are thinned instead.
            if inner_sides.contains(input) && fraction < 1.0 {
                let kept = scatter(relation.table.sampled_rows(), fraction, input as u64);
                relation.filter = relation
                    .filter
                    .and(Predicate { is_exact: false, ..Predicate::exact(kept, fraction) })
                    .into();
            }
            self.graph.relations.push(Computed::add_to(&relation, computed));
        }
        for (input, other) in self.unread_keys {
            let test = Test::Guess(selectivity_of_unread_key(&self.graph, input));
            self.graph.conditions.push(Condition { relations: RelationSet::single(input).with(other), test });
        }
        self.graph.test_keys_on_outer_sides();
        let inputs = self.parts.iter().map(|part| part.input.clone()).collect();
        JoinTerm {
            choice: vec![0; self.parts.len()],
            inputs,
            graph: self.graph.into(),
            obstacles: self.obstacles,
            models: None,
        }
    }

    fn inner_sides(&self) -> RelationSet {
        self.graph.inner_sides(RelationSet::first(self.parts.len()))
    }

    pub fn input_of(&self, var: Var) -> Option<usize> {
        self.join.map_or(Some(0), |join| join.input_of(var))
    }

    fn inputs_of(&self, expr: &Expr) -> Option<RelationSet> {
        expr.columns().into_iter().map(|var| self.input_of(var)).collect()
    }

    /// The column that holds an expression of one input.
    pub fn attribute(&mut self, expr: &Expr, may_compute: bool) -> Option<(Attribute, Type)> {
        let data_type = expr.data_type().filter(|data_type| data_type.can_group())?;
        let relation = self.inputs_of(expr)?.only()?;
        let part = self.parts[relation];
        if let Some(column) = expr.find_in(&part.columns) {
            // Values that were too wide to keep cannot be matched.
            if !column.data_type.kind().is_ordered()
                && part.relation.table.column(column.id)?.omitted_rows > 0
            {
                return None;
            }
            if column.data_type.family() == data_type.family() {
                return Some((Attribute { relation, column: column.id }, data_type));
            }
        }
        let position = Some(self.computed[relation].len())
            .filter(|&position| may_compute && position < MAX_COMPUTED_COLUMNS)?;
        self.computed[relation].push(Computed::new(part, expr, self.effort)?);
        Some((Attribute { relation, column: Computed::id(position) }, data_type))
    }

    fn add_class(&mut self, class: &EquivalenceClass, known: RelationSet) {
        let inputs = class.members.iter().fold(RelationSet::EMPTY, |all, member| all | member.1) & known;
        if inputs.len() < 2 {
            return;
        }
        let (mut members, mut family) = (Vec::<Attribute>::new(), None);
        for (expr, _) in class.members.iter().filter(|_| class.is_sound) {
            if let Some((attribute, data_type)) = self.attribute(expr, true)
                && data_type.can_join()
                && *family.get_or_insert(data_type.family()) == data_type.family()
            {
                members.push(attribute);
            }
        }
        let joined: RelationSet = members.iter().map(|member| member.relation).collect();
        let anchor = joined.iter().chain(inputs.iter()).next().unwrap_or(0);
        for missing in (inputs - joined).iter() {
            if self.parts[missing].assumed.is_derived && class.is_sound {
                if missing != anchor && !self.unread_keys.contains(&(missing, anchor)) {
                    self.unread_keys.push((missing, anchor));
                }
                continue;
            }
            for (position, member) in
                class.members.iter().enumerate().filter(|member| member.1.1.contains(missing))
            {
                let others = class.members.iter().enumerate().filter(|other| other.0 != position);
                let equated = others.map(|other| member.1 | other.1.1).filter(|both| both.len() > 1);
                self.obstacles
                    .extend(equated.map(|both| (both, "a join key that cannot be read from the samples")));
            }
        }
        if joined.len() > 1 {
            self.graph.classes.push(members);
        }
    }

    fn add_condition(&mut self, condition: &JoinCondition, test: Option<Test>) {
        let (relations, is_guess) = (condition.inputs, test.is_none());
        let test = test.unwrap_or_else(|| Test::Guess(condition.expr.stock_selectivity(&[])));
        if !condition.is_outer {
            return self.graph.conditions.push(Condition { relations, test });
        }
        let mut joins = self.graph.special_joins.iter_mut();
        match joins.find(|join| join.kind != JoinKind::Semi && relations == join.left | join.right) {
            Some(join) if is_guess && join.on.is_empty() && condition.compares_sides => {
                self.obstacles
                    .push((relations, "an outer join's condition that cannot be run on the samples"));
            }
            Some(join) => join.on.push(Condition { relations: reads(&test).unwrap_or(relations), test }),
            None => self.obstacles.push((relations, "an outer join that was reordered")),
        }
    }

    fn test(&mut self, expr: &Expr, inputs: RelationSet) -> Option<Test> {
        let read = self.inputs_of(expr).filter(|&read| inputs.includes(read))?;
        if let Some(test) = expr
            .as_comparison()
            .filter(|_| read.len() == 2)
            .and_then(|comparison| self.comparison(&comparison, read))
        {
            return Some(test);
        }
        let columns: Vec<Column> =
            read.iter().flat_map(|input| &self.parts[input].columns).cloned().collect();
        let mut program = expr.compile(&columns)?;
        let relations: Vec<usize> =
            program.inputs.iter().map(|input| self.input_of(input.var)).collect::<Option<_>>()?;
        let values_of = |(input, &relation): (&Column, &usize)| {
            Some((
                input.id,
                self.parts[relation]
                    .relation
                    .table
                    .column(input.id)
                    .filter(|values| values.omitted_rows == 0)?,
            ))
        };
        let values: computed::Inputs =
            program.inputs.iter().zip(&relations).map(values_of).collect::<Option<_>>()?;
        if let Some(relation) = read.only() {
            let (part, stock) = (self.parts[relation], expr.stock_selectivity(&[]));
            let null_row_passes = self.inner_sides().contains(relation)
                && program.code.test(&vec![Value::Null; values.len()])?;
            let passing = match expr.select(&part.relation.table, &part.columns) {
                Some(selection) => Rc::new(selection.into_rows(&part.relation.table).into()),
                None => {
                    computed::test_sample(&part.relation, program, [stock; 2], self.estimation.policy.effort)?
                        .predicate
                        .passing
                }
            };
            return Some(Test::Rows { relation, passing, null_row_passes });
        }
        let (key, cost, code) =
            (key_of(&(&program, &relations)), computed::cost(&program, &values), RefCell::new(program.code));
        let test = move |rows: &[u32]| {
            let row = relations.iter().zip(&values).map(|(&relation, column)| match rows[relation] {
                NULL_ROW => Value::Null,
                row => column.1.value(row as usize),
            });
            code.borrow_mut().test(&row.collect::<SmallVec<[Value; 4]>>()).unwrap_or(true)
        };
        (cost <= MAX_TUPLE_COST).then(|| Test::Opaque(Rc::new(test), key))
    }

    fn has_exact_positions(&self, Attribute { relation, column }: Attribute, data_type: &Type) -> bool {
        struct IsExact(bool);
        let table = &self.parts[relation].relation.table;
        let stored = table
            .cached(column as u64, || Some(IsExact(data_type.has_exact_positions(&*table.column(column)?))));
        let computed =
            || (0..).zip(&self.computed[relation]).find(|computed| Computed::id(computed.0) == column);
        stored.map_or_else(
            || computed().is_some_and(|computed| data_type.has_exact_positions(&computed.1.column())),
            |stored| stored.0,
        )
    }

    /// A comparison between two inputs, as one of columns.
    fn comparison(&mut self, comparison: &tree::Comparison, read: RelationSet) -> Option<Test> {
        let tree::Comparison { left, strategy, right, is_list: false, is_negated: false } = comparison else {
            return None;
        };
        let data_type = left.data_type().filter(|data_type| data_type.can_join())?;
        let needs_order = !matches!(strategy, Strategy::Equal | Strategy::NotEqual);
        if data_type.family() != right.data_type()?.family() || needs_order && !data_type.kind().is_ordered()
        {
            return None;
        }
        // Computing a column cuts a large sample short, which pays only if nothing else joins the two.
        let equalities = self
            .graph
            .special_joins
            .iter()
            .flat_map(|join| &join.on)
            .filter(|on| matches!(on.test, Test::Equal(..)));
        let is_joined = self
            .graph
            .class_relations()
            .chain(equalities.map(|on| on.relations))
            .any(|joined| joined.includes(read));
        let may_compute = !is_joined && *strategy != Strategy::NotEqual;
        let sides = [self.attribute(left, may_compute)?.0, self.attribute(right, may_compute)?.0];
        let is_exact = *strategy == Strategy::Equal
            || sides.iter().all(|&side| self.has_exact_positions(side, &data_type));
        is_exact.then(|| test_of(sides[0], *strategy, sides[1]))
    }
}

/// The inputs that a test reads, where it tells.
fn reads(test: &Test) -> Option<RelationSet> {
    match test {
        Test::Equal(left, right) | Test::Compare(left, _, right) => {
            Some(RelationSet::single(left.relation).with(right.relation))
        }
        Test::Rows { relation, .. } => Some(RelationSet::single(*relation)),
        Test::Opaque(..) | Test::Guess(_) => None,
    }
}
