//! Chooses how a tuple's matches in the next relation are found.

use super::{Planner, Scope};
use crate::graph::{Attribute, Comparison, Condition, Test};
use crate::methods::sample::check::{Check, Operand};
use crate::methods::sample::plan::{Access, Bound, Probe, RangeProbe};
use crate::synopsis::{KeyIndex, Link, Table};
use crate::value::{ColumnId, KeyColumns};
use smallvec::SmallVec;

/// A column of the next relation, and the visited attribute that it must equal.
#[derive(Clone, Copy)]
struct Equality {
    column: ColumnId,
    source: Attribute,
    class: Option<usize>,
}

type Equalities = SmallVec<[Equality; 4]>;

impl Planner<'_> {
    fn equalities(&self, scope: &Scope, relation: usize) -> Equalities {
        let mut equalities = Equalities::new();
        for (class, binder) in scope.binders.iter().enumerate() {
            if let Some(source) = *binder
                && self.class_relations[class].contains(relation)
                && let Some(member) =
                    self.graph.classes[class].iter().find(|member| member.relation == relation)
            {
                equalities.push(Equality { column: member.column, source, class: Some(class) });
            }
        }
        equalities
            .extend(scope.conditions.iter().filter_map(|condition| as_equality(scope, condition, relation)));
        equalities
    }

    /// Roughly how many rows share a key, if the relation is reached by one. It builds no index.
    pub(super) fn key_fanout(&self, scope: &Scope, relation: usize) -> Option<f64> {
        let equalities = self.equalities(scope, relation);
        let table = self.graph.table(relation);
        let is_given = |column: &ColumnId| equalities.iter().any(|equality| equality.column == *column);
        let counted = table.manifest.keys.iter().filter(|key| key.columns.iter().all(is_given));
        let least = counted
            .map(|key| if key.max_degree <= 1 { 1.0 } else { key.rows as f64 / key.distinct.max(1.0) });
        least.reduce(f64::min).or_else(|| {
            let values = equalities
                .iter()
                .filter_map(|equality| Some(table.column(equality.column)?.dictionary.len()));
            Some(table.rows() / f64::from(values.max()?.max(1)))
        })
    }

    /// The access, its mean number of matches, and the equalities that it leaves to be checked.
    pub(super) fn access(&self, scope: &mut Scope, relation: usize) -> Option<(Access, f64, Vec<Check>)> {
        let table = self.graph.table(relation);
        let mut equalities = self.equalities(scope, relation);
        if equalities.is_empty() {
            return Some(match self.range_probe(scope, relation) {
                Some(probe) => (Access::Range(probe), table.rows() / 10.0, Vec::new()),
                None => (Access::Scan, table.rows(), Vec::new()),
            });
        }
        let conditions = std::mem::take(&mut scope.conditions);
        scope.conditions =
            conditions.into_iter().filter(|c| as_equality(scope, c, relation).is_none()).collect();

        let columns = key_columns(table, &equalities);
        let mut take =
            |column: &ColumnId| Some(equalities.remove(equalities.iter().position(|e| e.column == *column)?));
        let key: Equalities = columns.iter().map(&mut take).collect::<Option<_>>()?;
        let index = table.key_index(&columns)?;
        // Two samples meet by chance far less often than their weights assume, or far more.
        let is_blind = index.imputation.as_ref().is_some_and(|imputation| !imputation.is_calibrated());
        if is_blind && key.iter().any(|equality| !self.graph.table(equality.source.relation).is_whole()) {
            return None;
        }
        let probe = self.probe(scope, &key, &index)?;
        let fanout = match &probe {
            Probe::Linked { link: Some(link), .. } => link.fanout,
            Probe::Linked { .. } => table.rows() / index.keys().max(1) as f64,
            Probe::Hashed(_) => 0.05 * table.rows() / index.keys().max(1) as f64,
        };
        let check = |rest: Equality| {
            let column = Attribute { relation, column: rest.column };
            Some(Check::Equal(Operand::new(self.graph, column)?, Operand::new(self.graph, rest.source)?))
        };
        Some((Access::Key(index, probe), fanout, equalities.into_iter().map(check).collect::<Option<_>>()?))
    }

    fn probe(&self, scope: &Scope, key: &[Equality], target: &KeyIndex) -> Option<Probe> {
        // A row that may be an imputed row vouches only for the attributes that it bound itself.
        let column_in = |relation: usize, equality: &Equality| {
            if equality.source.relation == relation {
                return Some(equality.source.column);
            }
            let is_true = scope.sources.contains(relation) && self.graph.table(relation).is_whole();
            let class = &self.graph.classes[equality.class.filter(|_| is_true)?];
            Some(class.iter().find(|member| member.relation == relation)?.column)
        };
        for relation in key.iter().map(|equality| equality.source.relation) {
            if let Some(columns) =
                key.iter().map(|equality| column_in(relation, equality)).collect::<Option<KeyColumns>>()
            {
                let table = self.graph.table(relation);
                let index = table.key_index(&columns)?;
                let link = (index.fingerprint != target.fingerprint).then(|| Link::new(&index, target));
                return Some(Probe::Linked { relation, index, link });
            }
        }
        key.iter()
            .map(|equality| Operand::new(self.graph, equality.source))
            .collect::<Option<_>>()
            .map(Probe::Hashed)
    }

    /// Takes the comparisons on the column of `relation` that has the most of them.
    fn range_probe(&self, scope: &mut Scope, relation: usize) -> Option<RangeProbe> {
        let visited = scope.bound;
        let as_bound = |condition: &Condition| {
            let Test::Compare(left, comparison, right) = condition.test else { return None };
            let is_upper = left.relation == relation;
            let (bounded, other) = if is_upper { (left, right) } else { (right, left) };
            let applies = bounded.relation == relation && visited.contains(other.relation);
            (applies
                && comparison != Comparison::NotEqual
                && visited.with(relation).includes(condition.relations))
            .then_some((bounded, other, is_upper, comparison == Comparison::Less))
        };
        let all: Vec<_> = scope.conditions.iter().filter_map(|condition| as_bound(condition)).collect();
        let bounded_column =
            all.iter().max_by_key(|bound| all.iter().filter(|other| other.0 == bound.0).count())?.0;
        let bounds =
            all.iter().filter(|bound| bound.0 == bounded_column).map(|&(_, other, is_upper, is_strict)| {
                Some(Bound { operand: Operand::new(self.graph, other)?, is_upper, is_strict })
            });
        let probe = RangeProbe {
            index: self.graph.table(relation).value_index(bounded_column.column)?,
            column: Operand::new(self.graph, bounded_column)?,
            bounds: bounds.collect::<Option<_>>()?,
        };
        scope
            .conditions
            .retain(|condition| as_bound(condition).is_none_or(|bound| bound.0 != bounded_column));
        Some(probe)
    }
}

fn as_equality(scope: &Scope, condition: &Condition, relation: usize) -> Option<Equality> {
    let Test::Equal(left, right) = condition.test else { return None };
    let (column, source) = if left.relation == relation { (left, right) } else { (right, left) };
    let applies = column.relation == relation && scope.bound.contains(source.relation);
    (applies && scope.bound.with(relation).includes(condition.relations)).then_some(Equality {
        column: column.column,
        source,
        class: None,
    })
}

/// A whole table is indexed on all the columns. A sample is indexed on the finest key with degrees.
fn key_columns(table: &Table, equalities: &[Equality]) -> KeyColumns {
    let mut given: KeyColumns = equalities.iter().map(|equality| equality.column).collect();
    given.sort_unstable();
    given.dedup();
    let counted =
        table.manifest.keys.iter().filter(|key| key.columns.iter().all(|column| given.contains(column)));
    let usable = counted.filter(|key| key.columns.len() == given.len() || table.has_degrees(&key.columns));
    let finest =
        usable.max_by(|a, b| a.columns.len().cmp(&b.columns.len()).then(a.distinct.total_cmp(&b.distinct)));
    finest.map_or(given, |key| key.columns.clone())
}
