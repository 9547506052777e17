//! A relation as its indexes and the degrees of its keys show it. No sample is read.

use super::indexed::{Restricted, on_index, skipped_values, stock_rows};
use crate::pg::catalog::access::ReadAccess;
use crate::pg::nodes::expr::{Constant, Expr, Shape, Strategy, Var};
use crate::pg::paths::rows::clamp_rows;
use crate::pg::planner::{Clause, Rel, Root};
use crate::pg::storage::index::Index;
use crate::store::cache;
use crate::store::freshness::are_statistics_outdated;
use crate::store::synopsis::Synopsis;
use cardest_core::auto::Paths;
use cardest_core::auto::keys::{JoinEdge, KeyDegrees, Outline};
use cardest_core::estimate::{Estimate, Method};
use cardest_core::heuristics::tiers::{
    GLANCED_ENTRIES, LIGHT_KEY_SPREAD, RIVAL_INDEX_FACTOR, TOLERATED_CHANGED_ROWS,
};
use cardest_core::util::relation_set::RelationSet;
use pgrx::pg_sys::Oid;
use smallvec::SmallVec;
use std::cell::OnceCell;
use std::rc::Rc;

/// A relation's column that equals a column of `others`.
#[derive(Clone, Copy)]
pub struct JoinedColumn {
    pub column: i16,
    pub expr: Expr,
    pub others: RelationSet,
    /// A list of values that one of those columns is restricted to. The planner passes only a single value on.
    pub list: Option<Clause>,
}

pub type JoinedColumns = SmallVec<[JoinedColumn; 4]>;

/// The joined columns of each of `rels`, which the sets number in that order.
pub fn joined_columns(root: Root, rels: &[Rel]) -> Vec<JoinedColumns> {
    let mut joined = vec![JoinedColumns::new(); rels.len()];
    let place = |var: &Var| rels.iter().position(|rel| rel.index() == var.relation);
    let mut add_edges = |equal: &mut dyn Iterator<Item = Expr>| {
        let (vars, exprs): (SmallVec<[Var; 4]>, SmallVec<[Expr; 4]>) =
            equal.filter_map(|expr| Some((expr.as_var()?, expr))).unzip();
        let all: RelationSet = vars.iter().filter_map(place).collect();
        let list = vars.iter().find_map(|var| {
            let is_its_list = |clause: &Clause| {
                matches!(clause.expr().shape(), Shape::Quantified { operator, .. } if operator.left.as_var() == Some(*var))
            };
            rels[place(var)?].restrictions().find(is_its_list)
        });
        for (var, expr) in vars.iter().zip(exprs) {
            if let Some(own) = place(var)
                && all.len() > 1
            {
                joined[own].push(JoinedColumn { column: var.column, expr, others: all.without(own), list });
            }
        }
    };
    root.classes().filter(|class| !class.ec_has_const).for_each(|class| add_edges(&mut class.members()));
    for rel in rels {
        for clause in rel.join_clauses().filter(|clause| clause.is_equality()) {
            if let Shape::Operator(operator) = clause.expr().shape()
                && operator.left.as_var().is_some_and(|var| var.relation == rel.index())
            {
                add_edges(&mut [operator.left, operator.right].into_iter());
            }
        }
    }
    joined
}

pub struct TableOutline {
    pub outline: Outline,
    /// Its rows, if its keys tell them better than PostgreSQL's statistics do.
    pub scan: Option<Estimate>,
}

pub struct Table {
    root: Root,
    rel: Rel,
    oid: Oid,
    restricted: SmallVec<[Restricted; 4]>,
    /// Most tables of a lookup are reached by a unique key, and never need it.
    known: OnceCell<Known>,
    /// Whether a key that is only known to be light is counted in its index too.
    counts_light_keys: bool,
    /// Whether a policy or a view hides rows, so that only PostgreSQL's own numbers may be used.
    is_private: bool,
}

/// What the store knows of a table.
struct Known {
    /// Unless it is stale, or the user may read nothing of it.
    synopsis: Option<(Rc<Synopsis>, ReadAccess)>,
    /// Whether so many rows have changed that only an index knows how many a key has.
    has_changed: bool,
}

impl Table {
    pub fn new(root: Root, rel: Rel, oid: Oid, counts_light_keys: bool, is_private: bool) -> Self {
        Self {
            root,
            rel,
            oid,
            restricted: Restricted::all_of(rel),
            known: OnceCell::new(),
            counts_light_keys,
            is_private,
        }
    }

    fn known(&self) -> &Known {
        self.known.get_or_init(|| {
            let Some(synopsis) = cache::synopsis(self.oid).filter(|_| !self.is_private) else {
                let has_changed =
                    !self.is_private && cache::is_installed() && are_statistics_outdated(self.oid, None);
                return Known { synopsis: None, has_changed };
            };
            let drift = synopsis.drift(Some(self.rel.pages));
            self.root.depend_on_role();
            let access = drift.staleness().is_none().then(|| ReadAccess::of(self.oid)).flatten();
            let has_changed = drift.is_unknown || drift.changed_rows() > TOLERATED_CHANGED_ROWS;
            Known { synopsis: access.map(|access| (synopsis, access)), has_changed }
        })
    }

    /// `count` gives the entries that an index has for the restrictions, which is infinite unless they are few.
    pub fn outline(&self, joined: &JoinedColumns, count: impl Fn(Index, f64) -> Option<f64>) -> TableOutline {
        let (rel, all_rows) = (self.rel, self.rel.tuples.max(self.rel.rows));
        let narrowed = |index| Some((stock_rows(self.root, rel, index, &self.restricted)?, index));
        let mut indexes: SmallVec<[(f64, Index); 4]> = Index::all(rel).filter_map(narrowed).collect();
        indexes.sort_by(|a, b| a.0.total_cmp(&b.0));
        // The planner may take any index that it thinks is about as narrow as the best one truly is.
        let (mut rows, mut fetched, mut scan) = (all_rows, None::<f64>, None);
        for (stock_rows, index) in indexes {
            if fetched.is_some() && stock_rows > RIVAL_INDEX_FACTOR * rows {
                break;
            }
            let found = self.fetched_rows(index, stock_rows, &count);
            let high = found.map_or(all_rows, |found| found.high);
            // A descent reads about as many pages as a fetched row does, since the upper levels stay cached.
            let skips = skipped_values(self.root, index, &self.restricted).unwrap_or(0.0);
            fetched = Some((high + skips).max(fetched.unwrap_or(0.0)));
            if high < rows {
                // The other restrictions keep their share, unless PostgreSQL's count was rounded up to one.
                let share = (rel.rows / stock_rows.max(1.0)).min(1.0);
                (rows, scan) =
                    (high, found.map(|found| Estimate { rows: found.rows * share, low: 0.0, ..found }));
                if on_index(index, &self.restricted).count() == rel.restrictions().count() {
                    scan = found;
                }
            }
        }
        let paths = Paths {
            pages: rel.pages.into(),
            rows: all_rows,
            indexed_rows: fetched.unwrap_or(all_rows),
            ..Paths::default()
        };
        let edges = joined.iter().map(|&column| self.edge(column, joined)).collect();
        let is_filtering = rel.restrictions().next().is_some();
        let outline = Outline { paths, rows, edges, is_filtering, ..Outline::default() };
        let is_news = |scan: &Estimate| scan.high > 1.0 || clamp_rows(scan.rows) != rel.rows;
        TableOutline { outline, scan: scan.filter(|scan| is_news(scan) && self.known().synopsis.is_some()) }
    }

    fn values(&self, index: Index, place: usize) -> Option<&[Option<Constant>]> {
        self.restricted.iter().filter(|own| own.is_on(index, place)).find_map(|own| own.values.as_deref())
    }

    fn fetched_rows(
        &self,
        index: Index,
        stock_rows: f64,
        count: impl Fn(Index, f64) -> Option<f64>,
    ) -> Option<Estimate> {
        let at_most =
            |rows: f64, high: f64| Estimate { rows: rows.min(high), low: 0.0, high, method: Method::Keys };
        let combinations: Option<usize> = (0..index.key_columns())
            .map(|place| Some(self.values(index, place)?.len()))
            .try_fold(1usize, |all, own: Option<usize>| all.checked_mul(own?));
        if let Some(combinations) = combinations
            && index.unique
        {
            return Some(at_most(stock_rows, combinations as f64));
        }
        let mut conditions = on_index(index, &self.restricted);
        let sole_equality =
            conditions.next().filter(|only| only.values.is_some() && conditions.next().is_none());
        let is_unknown = |only: &Restricted| only.values.iter().flatten().any(Option::is_none);
        let named = sole_equality.and_then(|only| self.named_rows(only));
        // PostgreSQL's list of common values has the heaviest keys, so it can stand in for the degrees.
        let believed = sole_equality
            .map(|_| named.unwrap_or(at_most(stock_rows, LIGHT_KEY_SPREAD * stock_rows.max(1.0))));
        let is_doubtful = || match named {
            _ if self.known().has_changed => true,
            Some(named) => self.counts_light_keys && named.low < named.high,
            // That list may be missing or too short. A value that it calls nearly unique or common is as it says.
            None => self.known().synopsis.is_some() && (2.0..GLANCED_ENTRIES as f64).contains(&stock_rows),
        };
        if believed.is_some() && (sole_equality.is_some_and(is_unknown) || !is_doubtful()) {
            return believed;
        }
        match count(index, stock_rows) {
            Some(entries) => entries.is_finite().then(|| at_most(entries, entries)),
            None if self.known().has_changed => None,
            None => believed,
        }
    }

    /// The rows of the keys that an equality or a list names.
    fn named_rows(&self, restricted: &Restricted) -> Option<Estimate> {
        let degrees = self.degrees(restricted.column)?;
        let value_type = self.known().synopsis.as_ref()?.0.columns.get(restricted.column)?.value_type;
        let first_term = match restricted.clause.expr().shape() {
            Shape::Or(terms) => terms[0].shape(),
            shape => shape,
        };
        let (Shape::Operator(operator) | Shape::Quantified { operator, .. }) = first_term else {
            return None;
        };
        if operator.strategy(&value_type) != Some(Strategy::Equal)
            || !crate::pg::calls::allows_type(&value_type)
        {
            return None;
        }
        let mut sum = Estimate::exact(0.0, Method::Keys);
        for constant in restricted.values.as_ref()? {
            let hash = (*constant)?.with_value(operator.collation, |own_type, value| {
                (own_type.family() == value_type.family()).then(|| own_type.hash(value))
            })?;
            sum = hash.map_or(sum, |hash| sum.plus(degrees.of_key(hash)));
        }
        Some(sum)
    }

    fn degrees(&self, column: i16) -> Option<Rc<KeyDegrees>> {
        let (synopsis, access) = self.known().synopsis.as_ref()?;
        synopsis.columns.get(column)?;
        access.allows(column).then(|| KeyDegrees::of(&synopsis.table, column))?
    }

    fn edge(
        &self,
        JoinedColumn { column, expr, others, list }: JoinedColumn,
        joined: &JoinedColumns,
    ) -> JoinEdge {
        let is_given = |index: Index, place: usize| {
            joined.iter().any(|own| own.column == index.column(place) && own.others.overlaps(others))
                || self.values(index, place).is_some_and(|values| values.len() == 1)
        };
        let (mut is_indexed, mut is_unique) = (false, false);
        for index in Index::all(self.rel) {
            let given = (0..index.key_columns()).take_while(|&place| is_given(index, place)).count();
            let has_column = (0..given).any(|place| index.column(place) == column);
            is_indexed |= has_column;
            is_unique |= has_column && index.unique && given == index.key_columns();
        }
        let of_listed_key = || {
            let listed = Restricted { column, ..Restricted::new(list?)? };
            Some(self.named_rows(&listed)?.high / listed.values?.len().max(1) as f64)
        };
        let of_any_key = || match self.is_private {
            true => LIGHT_KEY_SPREAD * self.rel.tuples / self.root.stock_values(expr),
            false => self.degrees(column).map_or(f64::INFINITY, |own| own.of_joined_key()),
        };
        let degree = if is_unique { 1.0 } else { of_any_key().max(of_listed_key().unwrap_or(0.0)) };
        JoinEdge { others, degree, is_indexed }
    }
}
