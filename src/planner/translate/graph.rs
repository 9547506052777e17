//! Translates a query level's equivalence classes, join clauses and special joins into a join graph.

use super::comparison::Comparisons;
use super::computed::{Computed, with_columns};
use super::evaluation::{Runnable, folded, run_on_sample};
use super::fragment::Fragment;
use super::numbering::Numbering;
use super::ordering::has_exact_positions;
use crate::pg::calls;
use crate::pg::nodes::expr::{EquivalenceClass, Expr, Operator, Shape, Strategy, Var};
use crate::pg::planner::{Clause, Root};
use crate::pg::values::types::ValueType;
use cardest_core::auto::{Input, Reason, Variant, share_of_unread_key};
use cardest_core::estimate::Effort;
use cardest_core::filter::{Predicate, scatter};
use cardest_core::graph::{
    Attribute, Comparison, Condition, JoinGraph, JoinKind, NULL_ROW, SpecialJoin, Test,
};
use cardest_core::util::memo::name_of;
use cardest_core::util::relation_set::RelationSet;
use cardest_core::value::Value;
use pgrx::pg_sys::{JoinType, Oid};
use smallvec::SmallVec;
use std::cell::RefCell;
use std::rc::Rc;

/// Further join clauses get the stock selectivity.
const MAX_CONDITIONS: usize = 64;
const MAX_COMPUTED_COLUMNS: usize = 8;

pub struct GraphBuilder<'a> {
    root: Root,
    numbering: &'a Numbering,
    /// One fragment of each relation.
    fragments: Vec<&'a Fragment>,
    effort: Effort,
    graph: JoinGraph,
    computed: Vec<Vec<Rc<Computed>>>,
    obstacles: Vec<(RelationSet, Reason)>,
    /// A subquery whose sample lacks a column that it is joined on, and a relation that this must equal.
    unread_keys: Vec<(usize, usize)>,
}

impl<'a> GraphBuilder<'a> {
    pub fn new(root: Root, numbering: &'a Numbering, fragments: Vec<&'a Fragment>, effort: Effort) -> Self {
        let computed = fragments.iter().map(|_| Vec::new()).collect();
        let mut builder = Self {
            root,
            numbering,
            fragments,
            effort,
            graph: JoinGraph::default(),
            computed,
            obstacles: Vec::new(),
            unread_keys: Vec::new(),
        };
        if builder.fragments.len() > 1 {
            // A class with a constant has become a restriction of each member.
            for class in root.classes().filter(|class| !class.ec_has_const || class.ec_broken) {
                builder.add_class(class);
            }
            builder.add_special_joins();
            builder.add_clauses();
        }
        builder
    }

    pub fn finish(mut self) -> Option<Variant> {
        let inner_sides = self.graph.inner_sides(RelationSet::first(self.fragments.len()));
        for (index, (fragment, computed)) in self.fragments.iter().zip(self.computed).enumerate() {
            let mut relation = fragment.relation.clone();
            // Whether a row has a match does not scale with the matches, so they are thinned instead.
            if inner_sides.contains(index) && fragment.assumed.unevaluated < 1.0 {
                let kept = scatter(relation.table.sampled_rows(), fragment.assumed.unevaluated, index as u64);
                let thinning =
                    Predicate { is_exact: false, ..Predicate::exact(kept, fragment.assumed.unevaluated) };
                relation.filter = relation.filter.and(thinning).into();
            }
            self.graph.relations.push(with_columns(&relation, computed)?);
        }
        for (relation, other) in self.unread_keys {
            let test = Test::Guess(share_of_unread_key(&self.graph, relation));
            self.graph
                .conditions
                .push(Condition { relations: RelationSet::single(relation).with(other), test });
        }
        self.graph.test_keys_on_outer_sides();
        Some(Variant {
            choice: vec![0; self.fragments.len()],
            inputs: self.fragments.iter().map(|&fragment| Input::clone(fragment)).collect(),
            graph: self.graph.into(),
            obstacles: self.obstacles,
            models: None,
        })
    }

    /// The column that holds an expression of one relation, compared under `collation`.
    pub fn attribute(
        &mut self,
        expr: Expr,
        collation: Oid,
        may_compute: bool,
    ) -> Option<(Attribute, ValueType)> {
        let value_type = ValueType::new(expr.type_oid(), collation)?;
        if !calls::allows_type(&value_type) || !value_type.is_hashable() {
            return None;
        }
        let expr = self.with_stored_expressions(expr);
        if let Some(var) = expr.as_var() {
            let relation = self.numbering.index_of(var.relation)?;
            let column = self.fragments[relation].columns.get(var.column)?;
            // Values that were too wide to keep cannot be matched.
            let table = &self.fragments[relation].relation.table;
            if !column.value_type.kind.is_ordered() && table.column(column.id)?.omitted_rows > 0 {
                return None;
            }
            if column.value_type.family() == value_type.family() {
                return Some((Attribute { relation, column: column.id }, value_type));
            }
        }
        if !may_compute {
            return None;
        }
        let expr = folded(self.root, expr)?;
        let inputs = expr.inputs()?;
        let relation = self.numbering.set_of(inputs.iter().map(|var| var.relation))?.only()?;
        let place = Some(self.computed[relation].len()).filter(|&place| place < MAX_COMPUTED_COLUMNS)?;
        self.computed[relation].push(Computed::new(
            self.root,
            self.fragments[relation],
            expr,
            value_type,
            self.effort,
        )?);
        Some((Attribute { relation, column: Computed::id(place) }, value_type))
    }

    fn with_stored_expressions(&self, expr: Expr) -> Expr {
        let relations = self.fragments.iter().zip(&self.numbering.rels);
        relations.fold(expr, |expr, (fragment, &rel)| fragment.with_stored_expressions(rel, expr))
    }

    fn add_class(&mut self, class: EquivalenceClass) {
        let relations: RelationSet =
            class.relations().filter_map(|index| self.numbering.index_of(index)).collect();
        // A sort key is a class of one member, and joins nothing even if it reads several relations.
        if relations.len() < 2 || class.members().nth(1).is_none() {
            return;
        }
        let mut members: Vec<Attribute> = Vec::new();
        let mut family = None;
        for expr in class.members() {
            if !class.ec_broken
                && let Some((attribute, value_type)) = self.attribute(expr, class.ec_collation, true)
                && value_type.has_telling_hash()
                && class.has_family(value_type.btree_family())
                && *family.get_or_insert(value_type.family()) == value_type.family()
            {
                members.push(attribute);
            }
        }
        let joined: RelationSet = members.iter().map(|member| member.relation).collect();
        let anchor = joined.iter().chain(relations.iter()).next().unwrap_or(0);
        for missing in (relations - joined).iter() {
            let own = self.fragments[missing];
            if own.relation.table.is_made_while_planning()
                && !own.is_private
                && !own.assumed.is_new
                && !class.ec_broken
            {
                if missing != anchor && !self.unread_keys.contains(&(missing, anchor)) {
                    self.unread_keys.push((missing, anchor));
                }
                continue;
            }
            let read: Vec<RelationSet> = (class.member_relations())
                .map(|own| own.filter_map(|index| self.numbering.index_of(index)).collect())
                .collect();
            for (place, own) in read.iter().enumerate().filter(|own| own.1.contains(missing)) {
                let others = read.iter().enumerate().filter(|other| other.0 != place);
                let equated = others.map(|other| *own | *other.1).filter(|both| both.len() > 1);
                self.obstacles
                    .extend(equated.map(|both| (both, "a join key that cannot be read from the samples")));
            }
        }
        if joined.len() > 1 {
            self.graph.classes.push(members);
        }
    }

    fn add_special_joins(&mut self) {
        for join in self.root.special_joins() {
            let kind = match join.jointype {
                JoinType::JOIN_LEFT => JoinKind::Left,
                JoinType::JOIN_FULL => JoinKind::Full,
                JoinType::JOIN_SEMI => JoinKind::Semi,
                _ => JoinKind::Anti,
            };
            // A semi join may be done with whichever relations have its key.
            let known_left = || {
                (kind == JoinKind::Semi)
                    .then(|| join.left().filter_map(|index| self.numbering.index_of(index)).collect())
            };
            if let (Some(left), Some(right)) =
                (self.numbering.set_of(join.left()).or_else(known_left), self.numbering.set_of(join.right()))
            {
                self.graph.special_joins.push(SpecialJoin { kind, left, right, on: Vec::new() });
            }
        }
    }

    fn add_clauses(&mut self) {
        let mut clauses: Vec<Clause> = Vec::new();
        for clause in self.numbering.rels.iter().flat_map(|rel| rel.join_clauses()) {
            if !clauses.contains(&clause) {
                clauses.push(clause);
            }
        }
        for (place, clause) in clauses.into_iter().enumerate() {
            let Some(relations) = self.numbering.set_of(clause.required()) else { continue };
            let test = (place < MAX_CONDITIONS).then(|| self.test(clause, relations)).flatten();
            let test = test.unwrap_or_else(|| Test::Guess(self.root.stock_join_selectivity(clause)));
            let owns = |join: &&mut SpecialJoin| {
                !clause.is_pushed_down && join.kind != JoinKind::Semi && relations == join.left | join.right
            };
            match self.graph.special_joins.iter_mut().find(owns) {
                Some(join) if matches!(test, Test::Guess(_)) && join.on.is_empty() && clause.can_join => {
                    self.obstacles
                        .push((relations, "an outer join's condition that cannot be run on the samples"));
                }
                Some(join) => join.on.push(Condition { relations: reads(&test).unwrap_or(relations), test }),
                None if clause.is_pushed_down => self.graph.conditions.push(Condition { relations, test }),
                None => self.obstacles.push((relations, "an outer join that was reordered")),
            }
        }
    }

    fn test(&mut self, clause: Clause, relations: RelationSet) -> Option<Test> {
        let expr = folded(self.root, self.with_stored_expressions(clause.expr()))?;
        let inputs = expr.inputs()?;
        let read = self
            .numbering
            .set_of(inputs.iter().map(|var| var.relation))
            .filter(|&read| relations.includes(read))?;
        if let (Shape::Operator(operator), 2) = (expr.shape(), read.len())
            && let Some(test) = self.comparison(&operator, read)
        {
            return Some(test);
        }
        let fragment_of = |var: Var| Some(self.fragments[self.numbering.index_of(var.relation)?]);
        let mut runnable =
            Runnable::new(self.root, expr, fragment_of).filter(|own| !own.has_wide_values())?;
        if let Some(relation) = read.only() {
            let fragment = self.fragments[relation];
            let comparisons = Comparisons { table: &fragment.relation.table, columns: &fragment.columns };
            let stock = self.root.stock_join_selectivity(clause);
            let passing = match comparisons.select(expr) {
                Some(selection) => Rc::new(comparisons.to_rows(selection).into()),
                None => run_on_sample(self.root, fragment, expr, [stock; 2], self.effort)?.predicate.passing,
            };
            let is_nullable =
                self.graph.inner_sides(RelationSet::first(self.fragments.len())).contains(relation);
            let null_row_passes = is_nullable && runnable.evaluator.test(&vec![Value::Null; inputs.len()])?;
            return Some(Test::Rows { relation, passing, null_row_passes });
        }
        // A more expensive expression must not be run for every tuple of every sub-plan.
        const MAX_COST: f64 = 50.0;
        let relations: Vec<usize> =
            inputs.iter().filter_map(|var| self.numbering.index_of(var.relation)).collect();
        let (evaluator, columns) = (RefCell::new(runnable.evaluator), runnable.columns);
        let read = relations
            .iter()
            .zip(&columns)
            .map(|(&relation, column)| (relation as u64) << 16 | column.0 as u16 as u64);
        let name = expr.name().map(|name| name_of(read.chain([name])));
        let test = move |rows: &[u32]| {
            let values = relations.iter().zip(&columns).map(|(&relation, column)| match rows[relation] {
                NULL_ROW => Value::Null,
                row => column.1.value(row as usize),
            });
            let values: SmallVec<[Value; 4]> = values.collect();
            evaluator.borrow_mut().test(&values).unwrap_or(true)
        };
        (runnable.cost <= MAX_COST).then(|| Test::Opaque(Rc::new(test), name))
    }

    fn has_exact_positions(&self, Attribute { relation, column }: Attribute) -> bool {
        struct IsExact(bool);
        let table = &self.fragments[relation].relation.table;
        let stored =
            table.cached(column as u64, || Some(IsExact(has_exact_positions(&*table.column(column)?))));
        let mut computed = self.computed[relation].iter().enumerate();
        stored.map_or_else(
            || computed.any(|(place, own)| Computed::id(place) == column && own.has_exact_positions()),
            |stored| stored.0,
        )
    }

    /// A comparison between two relations, as one of columns.
    fn comparison(&mut self, operator: &Operator, read: RelationSet) -> Option<Test> {
        let left_type = ValueType::new(operator.left.type_oid(), operator.collation)?;
        let right_type = ValueType::new(operator.right.type_oid(), operator.collation)?;
        let strategy = operator.strategy(&left_type)?;
        let needs_order = !matches!(strategy, Strategy::Equal | Strategy::NotEqual);
        if left_type.family() != right_type.family()
            || !left_type.has_telling_hash()
            || needs_order && !left_type.kind.is_ordered()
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
        let may_compute = !is_joined && strategy != Strategy::NotEqual;
        let left = self.attribute(operator.left, operator.collation, may_compute)?.0;
        let right = self.attribute(operator.right, operator.collation, may_compute)?.0;
        if strategy != Strategy::Equal
            && ![left, right].into_iter().all(|side| self.has_exact_positions(side))
        {
            return None;
        }
        Some(match strategy {
            Strategy::Equal => Test::Equal(left, right),
            Strategy::NotEqual => Test::Compare(left, Comparison::NotEqual, right),
            Strategy::Less => Test::Compare(left, Comparison::Less, right),
            Strategy::LessOrEqual => Test::Compare(left, Comparison::LessOrEqual, right),
            Strategy::Greater => Test::Compare(right, Comparison::Less, left),
            Strategy::GreaterOrEqual => Test::Compare(right, Comparison::LessOrEqual, left),
        })
    }
}

/// The relations that a test reads, where it tells.
fn reads(test: &Test) -> Option<RelationSet> {
    match test {
        Test::Equal(left, right) | Test::Compare(left, _, right) => {
            Some(RelationSet::single(left.relation).with(right.relation))
        }
        Test::Rows { relation, .. } => Some(RelationSet::single(*relation)),
        Test::Opaque(..) | Test::Guess(_) => None,
    }
}
