//! A query level's relations, equivalence classes and join clauses, as one join.

use super::numbering::Numbering;
use super::scalar::Scalar;
use super::{Translator, indexed, once, size};
use crate::pg::nodes::expr::EquivalenceClass as PlannerClass;
use crate::pg::planner::{Clause, Rel, Root};
use crate::pg::storage::index::Index;
use cardest_core::auto::Holders;
use cardest_core::estimate::{Reason, Verdict};
use cardest_core::graph::JoinKind;
use cardest_core::tree::{Barrier, EquivalenceClass, Join, JoinCondition, JoinInput, Node, Tree, Var};
use cardest_core::util::hash::Map;
use pgrx::pg_sys::JoinType;
use smallvec::SmallVec;
use std::cell::RefCell;
use std::rc::Rc;

pub struct Joined {
    pub numbering: Numbering,
    /// A `Node::Join`.
    pub tree: Tree,
    /// The same behind a barrier, if it reads a view's hidden rows, and all rows of the whole join are visible.
    pub barrier: Option<Tree>,
    /// Whether it reads such rows, and only a level above it can tell which ones are visible.
    pub passes_hidden_rows: bool,
    /// The rows of joins of partitions, by their range table indexes.
    pub partition_joins: RefCell<Map<Vec<usize>, Verdict>>,
    /// See `Pipeline::holders_of`. A search asks for the same key in every join that it makes.
    pub key_holders: RefCell<Map<SmallVec<[Var; 2]>, Holders>>,
}

impl Joined {
    pub fn join(&self) -> &Join {
        let Node::Join(join) = &*self.tree else { unreachable!("made of a join") };
        join
    }
}

impl Translator {
    /// The level's base relations must have their sizes.
    pub fn join(self: &Rc<Self>, root: Root) -> Result<Rc<Joined>, Reason> {
        once(&self.joins, root, || {
            self.nested(|| size::check(root, &self.policy).map(|()| Rc::new(self.new_join(root))))
        })
    }

    fn new_join(self: &Rc<Self>, root: Root) -> Joined {
        let (numbering, mut has_hidden_rows) = (Numbering::new(root), false);
        let input = |&rel: &Rel| JoinInput {
            node: self.relation(root, rel, &mut has_hidden_rows),
            relation: rel.index(),
            columns: compared_columns(root, rel)
                .into_iter()
                .map(|column| Var { relation: rel.index(), column })
                .collect(),
            table_rows: rel.tuples,
            stock_rows: rel.rows,
            is_nullable: root.special_joins().any(|join| join.makes_nullable(rel)),
        };
        let inputs: Vec<JoinInput> = numbering.rels.iter().map(input).collect();
        let class = |class: PlannerClass| {
            let member = |(expr, relations): (_, _)| {
                let inputs = Iterator::filter_map(relations, |index| numbering.input_of(index)).collect();
                (Scalar::new(self, root, expr).in_class(class).into_expr(), inputs)
            };
            EquivalenceClass {
                members: class.members().zip(class.member_relations()).map(member).collect(),
                is_sound: !class.ec_broken,
            }
        };
        // A class with a constant has become a restriction of each member, and one of a single member is a sort key.
        let joins = |class: &PlannerClass| {
            (!class.ec_has_const || class.ec_broken)
                && class.relations().nth(1).is_some()
                && class.members().nth(1).is_some()
        };
        let special_joins = root.special_joins().filter_map(|join| {
            let kind = match join.jointype {
                JoinType::JOIN_LEFT => JoinKind::Left,
                JoinType::JOIN_FULL => JoinKind::Full,
                JoinType::JOIN_SEMI => JoinKind::Semi,
                _ => JoinKind::Anti,
            };
            Some((kind, numbering.set_of(join.left())?, numbering.set_of(join.right())?))
        });
        let mut clauses: Vec<Clause> = Vec::new();
        for clause in numbering.rels.iter().flat_map(|rel| rel.join_clauses()) {
            if !clauses.contains(&clause) {
                clauses.push(clause);
            }
        }
        let condition = |clause: Clause| {
            let (expr, inputs) =
                (Scalar::of_join_clause(self, root, clause), numbering.set_of(clause.required())?);
            Some(JoinCondition {
                expr,
                inputs,
                is_outer: !clause.is_pushed_down,
                compares_sides: clause.can_join,
            })
        };
        let is_ordered = |rel: &Rel| root.limit().is_some() && !indexed::in_order(root, *rel).is_empty();
        let ordered_input = numbering.rels.iter().position(is_ordered);
        let ordered_indexes =
            ordered_input.into_iter().flat_map(|input| indexed::in_order(root, numbering.rels[input]));
        let entries =
            |(index, ..): (Index, _, _)| if index.indpred.is_null() { f64::INFINITY } else { index.tuples };
        let tree = Tree::new(Node::Join(Join {
            ordered_entries: ordered_indexes.map(entries).fold(0.0, f64::max),
            inputs,
            classes: root.classes().filter(joins).map(class).collect(),
            special_joins: special_joins.collect(),
            conditions: clauses.into_iter().filter_map(condition).collect(),
            limit: root.limit().filter(|_| root.order().is_none() || ordered_input.is_some()),
            ordered_input,
            is_subquery: root.parent().is_some(),
            has_all_conditions: !root.hasPseudoConstantQuals,
        }));
        let barrier = || {
            Tree::new(Node::Barrier(Barrier {
                input: tree.clone(),
                columns: Vec::new(),
                conditions: Vec::new(),
            }))
        };
        let barrier = (has_hidden_rows && is_shown_whole(root)).then(barrier);
        Joined {
            numbering,
            passes_hidden_rows: has_hidden_rows && barrier.is_none(),
            tree,
            barrier,
            partition_joins: RefCell::default(),
            key_holders: RefCell::default(),
        }
    }
}

/// Whether no condition of a view can lie outside the level's own clauses. Nothing tells a view's conditions from the
/// query's own, so only the rows of such a level's whole join count as visible.
fn is_shown_whole(root: Root) -> bool {
    std::iter::successors(Some(root), |level| level.parent()).all(|level| {
        let is_passed_on = |parent: Root| {
            let only = parent.base_rels().next().filter(|_| parent.rels().nth(1).is_none());
            only.is_some_and(|only| {
                only.restrictions().next().is_none() && only.subroot().is_none_or(|subroot| subroot == level)
            }) && parent.query().setOperations.is_null()
                && level.query().keeps_rows()
        };
        level.query().is_select() && !level.hasPseudoConstantQuals && level.parent().is_none_or(is_passed_on)
    })
}

/// The columns of a relation that estimates can depend on. The top level only returns the others, and an aggregate of
/// a subquery's own aggregates is seldom compared, unless by HAVING. A scan has all that it can anyway.
fn compared_columns(root: Root, rel: Rel) -> Vec<i16> {
    let query = root.query();
    if root.is_plain_table(rel) {
        return Vec::new();
    }
    if root.parent().is_some()
        && !(query.aggregates() && query.havingQual.is_null() && !query.groupClause.is_null())
    {
        return rel.used_columns();
    }
    let clauses = rel.restrictions().chain(rel.join_clauses()).map(|clause| clause.expr());
    let joined =
        root.classes().filter(|class| class.relations().nth(1).is_some()).flat_map(|class| class.members());
    let grouped = [query.group_by(), query.distinct_on()]
        .into_iter()
        .flatten()
        .chain(query.grouping_sets().into_iter().flatten());
    let columns = clauses.chain(joined).chain(grouped.flatten()).flat_map(|expr| expr.columns());
    columns.filter(|var| var.relation == rel.index()).map(|var| var.column).collect()
}
