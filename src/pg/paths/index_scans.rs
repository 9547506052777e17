//! The paths that scan an index, and making a table's scans again with other selectivities.

use super::list::{OwnedPath, Path, PathList};
use crate::pg::nodes::expr::Shape;
use crate::pg::nodes::handles::{cast, pointers};
use crate::pg::planner::{Clause, Order, Root};
use crate::pg::storage::index::Index;
use pgrx::pg_sys::{self, NodeTag};
use std::cell::RefCell;

/// The index scan that a path is, or that alone makes its bitmap.
#[derive(Clone, Copy)]
pub struct IndexScan {
    pub index: Index,
    /// The fraction of the table that it fetches.
    pub selectivity: f64,
    /// What reading the index costs, without the table.
    pub index_cost: f64,
    clauses: *mut pg_sys::List,
}

impl IndexScan {
    /// # Safety
    /// `path` is null or a valid path.
    unsafe fn new(path: *mut pg_sys::Path) -> Option<Self> {
        // SAFETY: the tag names the struct.
        unsafe {
            let scan = cast::<pg_sys::IndexPath>(path.cast(), NodeTag::T_IndexPath)?;
            Some(Self {
                index: Index::new(scan.indexinfo)?,
                selectivity: scan.indexselectivity,
                index_cost: scan.indextotalcost,
                clauses: scan.indexclauses,
            })
        }
    }

    /// The clauses that the index applies.
    pub fn clauses(self) -> impl Iterator<Item = Clause> + Clone {
        self.placed_clauses().map(|(_, clause)| clause)
    }

    /// Whether it applies the clause, or another way to write the same equality.
    pub fn applies(self, clause: Clause) -> bool {
        self.clauses().any(|applied| {
            applied == clause || !clause.parent_ec.is_null() && applied.parent_ec == clause.parent_ec
        })
    }

    /// Each with the position of its key column.
    fn placed_clauses(self) -> impl Iterator<Item = (i16, Clause)> + Clone {
        // SAFETY: the path's own list.
        unsafe {
            pointers::<pg_sys::IndexClause>(self.clauses)
                .filter_map(|entry| Some(((*entry).indexcol, Clause::new((*entry).rinfo)?)))
        }
    }

    /// How often it descends, if it then reads only entries that it returns. Each value of a list takes a descent.
    /// A column that follows one without an equality is tested on every entry in that one's range.
    pub fn descents(self) -> Option<f64> {
        let is_btree = self.index.relam == pg_sys::BTREE_AM_OID;
        let (mut descents, mut fixed_columns) = (1.0, 0);
        // The planner lists the clauses in the order of their columns.
        for (position, clause) in self.placed_clauses() {
            let is_equality = match clause.expr().shape() {
                _ if position > fixed_columns => return None,
                Shape::Operator(_) => clause.is_equality(),
                Shape::Quantified { operator, is_any: true } if is_btree && operator.is_equality() => {
                    descents *= operator.right.expected_elements().max(1.0);
                    true
                }
                Shape::Or(terms) if is_btree && clause.expr().as_list().is_some() => {
                    descents *= terms.len() as f64;
                    true
                }
                _ => return None,
            };
            fixed_columns = fixed_columns.max(position + i16::from(is_equality));
        }
        (is_btree || self.index.relam == pg_sys::HASH_AM_OID).then_some(descents)
    }
}

impl Path<'_> {
    pub fn index_scan(self) -> Option<IndexScan> {
        // SAFETY: the tag names the struct, whose input is a path.
        unsafe {
            let bitmap = cast::<pg_sys::BitmapHeapPath>(self.as_ptr().cast(), NodeTag::T_BitmapHeapPath);
            IndexScan::new(bitmap.map_or(self.as_ptr(), |bitmap| bitmap.bitmapqual))
        }
    }

    /// If it is a plain scan of a whole table's B-tree: how closely the table's order follows the index's, from -1 to 1.
    /// A partial index is left out, since its predicate would be estimated again, perhaps by a user's function.
    pub fn correlation(self, root: Root) -> Option<f64> {
        let index = self.index_scan().filter(|_| self.pathtype == NodeTag::T_IndexScan)?.index;
        if index.relam != pg_sys::BTREE_AM_OID || !index.indpred.is_null() {
            return None;
        }
        let [mut startup, mut total, mut selectivity, mut correlation, mut pages] = [0.0; 5];
        // SAFETY: as cost_index calls it, on an IndexPath.
        unsafe {
            let (estimate, root, path) = ((*cost_function(index))?, root.as_ptr(), self.as_ptr().cast());
            pg_sys::ffi::pg_guard_ffi_boundary(|| {
                estimate(
                    root,
                    path,
                    1.0,
                    &mut startup,
                    &mut total,
                    &mut selectivity,
                    &mut correlation,
                    &mut pages,
                )
            });
        }
        Some(correlation)
    }

    /// The first key of the order that it gives its rows in.
    pub fn order(self) -> Option<Order> {
        // SAFETY: the path's own list.
        unsafe { Order::list(self.pathkeys) }.next()
    }
}

/// A selectivity of zero is taken to be this, so that a factor can correct it.
pub const LEAST_SELECTIVITY: f64 = 1e-15;

/// These restrictions of `index` have this `selectivity`, which is `factor` times what the planner expects.
pub struct Correction {
    pub index: Index,
    pub clauses: Vec<Clause>,
    pub factor: f64,
    pub selectivity: f64,
    /// What one more entry costs to process, and to read. A scan that is repeated pays for its pages once.
    pub entry_costs: (f64, f64),
}

/// What a correction says of one scan's selectivity.
enum Reach {
    /// The scan applies all of its clauses. Any further ones keep the planner's selectivity.
    Factor(f64),
    /// It applies only some of them.
    AtLeast(f64),
}

impl Correction {
    fn reach(&self, scan: IndexScan) -> Option<Reach> {
        let further = || scan.clauses().filter(|clause| !self.clauses.contains(clause));
        // The planner makes new clauses of the terms of an OR, and scans the index for each.
        let has_new_clause = further().any(|clause| !clause.is_join());
        let is_applied = |&clause: &Clause| {
            scan.clauses().any(|applied| applied == clause) || has_new_clause && !clause.orclause.is_null()
        };
        match self.clauses.iter().all(is_applied) {
            true => (!has_new_clause || !self.clauses.is_empty()).then_some(Reach::Factor(self.factor)),
            false => further().next().is_none().then_some(Reach::AtLeast(self.selectivity)),
        }
    }
}

thread_local! {
    /// Each with its index's own cost function.
    static CORRECTIONS: RefCell<Vec<(Correction, pg_sys::amcostestimate_function)>> = RefCell::default();
}

fn cost_function(index: Index) -> *mut pg_sys::amcostestimate_function {
    // SAFETY: the index's own field, which has that type in all but its declaration.
    unsafe { (&raw mut (*index.as_ptr()).amcostestimate).cast() }
}

/// While it lives, the indexes are costed through `corrected_cost`.
struct Correcting(usize);

impl Correcting {
    fn begin(corrections: Vec<Correction>) -> Self {
        CORRECTIONS.with_borrow_mut(|all| {
            let earlier = all.len();
            // SAFETY: restored on drop.
            let replace = |correction: &Correction| unsafe {
                cost_function(correction.index).replace(Some(corrected_cost))
            };
            all.extend(
                corrections
                    .into_iter()
                    .map(|correction| (replace(&correction), correction))
                    .map(|pair| (pair.1, pair.0)),
            );
            Self(earlier)
        })
    }
}

impl Drop for Correcting {
    fn drop(&mut self) {
        for (correction, original) in CORRECTIONS.with_borrow_mut(|all| all.split_off(self.0)) {
            // SAFETY: as in `begin`.
            unsafe { cost_function(correction.index).write(original) };
        }
    }
}

/// An error may jump over this frame, which therefore holds nothing with a destructor during the call.
unsafe extern "C-unwind" fn corrected_cost(
    root: *mut pg_sys::PlannerInfo,
    path: *mut pg_sys::IndexPath,
    loops: f64,
    startup: *mut pg_sys::Cost,
    total: *mut pg_sys::Cost,
    selectivity: *mut pg_sys::Selectivity,
    correlation: *mut f64,
    pages: *mut f64,
) {
    // SAFETY: the planner's arguments, passed on unchanged, and then its results.
    unsafe {
        let Some(scan) = IndexScan::new(path.cast()) else { return };
        let found = CORRECTIONS.with_borrow(|all| {
            let (correction, original) = all.iter().find(|entry| entry.0.index == scan.index)?;
            Some(((*original)?, correction.reach(scan).map(|reach| (reach, correction.entry_costs))))
        });
        let Some((original, correction)) = found else { return };
        original(root, path, loops, startup, total, selectivity, correlation, pages);
        if let Some((reach, (processing, reading))) = correction {
            let factor = match reach {
                Reach::Factor(factor) => factor,
                Reach::AtLeast(least) => (least / (*selectivity).max(LEAST_SELECTIVITY)).max(1.0),
            };
            let corrected = ((*selectivity).max(LEAST_SELECTIVITY) * factor).min(1.0);
            let entries = (corrected - *selectivity) * (*scan.index.rel).tuples;
            let least = *startup + (*total - *startup) * factor.min(1.0);
            (*selectivity, *total) =
                (corrected, (*total + entries * (processing + reading / loops)).max(least));
        }
    }
}

impl PathList {
    /// Puts the plain scan of its index in the place of each probe by one bitmap that `is_replaced`, at no more cost.
    pub fn replace_bitmap_probes(&mut self, is_replaced: impl Fn(IndexScan) -> bool) {
        let is_probe = |path: Path| path.pathtype == NodeTag::T_BitmapHeapScan && path.parameters().is_some();
        if !self.whole().any(is_probe) {
            return;
        }
        self.replace(|path| {
            let scan = path.index_scan().filter(|_| is_probe(path))?;
            // SAFETY: the tag names the struct. A bitmap's IndexPath is a whole path with the bitmap's parameters, and
            // a plan can run it if its index returns rows one by one.
            let plain = unsafe {
                Path::new(
                    cast::<pg_sys::BitmapHeapPath>(path.as_ptr().cast(), NodeTag::T_BitmapHeapPath)?
                        .bitmapqual,
                )
            };
            let plain = plain.filter(|plain| plain.param_info == path.param_info && !plain.is_disabled())?;
            let copy = (scan.index.amhasgettuple && is_replaced(scan)).then(|| plain.copy())??;
            copy.get().set_rows(path.rows);
            copy.get().set_costs(plain.startup_cost.min(path.total_cost), path.total_cost);
            Some(copy)
        });
    }

    /// Offers a plain table's scans again, with the indexes' corrections, as set_plain_rel_pathlist does.
    pub fn remake_scans(&mut self, root: Root, corrections: Vec<Correction>) {
        use NodeTag::{T_BitmapHeapScan, T_IndexOnlyScan, T_IndexScan, T_SeqScan};
        // WHERE CURRENT OF can be run by nothing but its TID scan, which no other scan may displace.
        if self.iter().any(|path| path.pathtype == NodeTag::T_TidScan) {
            return;
        }
        let (_correcting, rel) = (Correcting::begin(corrections), self.rel());
        let is_remade = |path: Path| {
            matches!(path.pathtype, T_SeqScan | T_IndexScan | T_IndexOnlyScan | T_BitmapHeapScan)
        };
        self.take_whole(is_remade);
        self.take_partial(is_remade);
        // SAFETY: a new path of this table.
        let sequential = |workers| unsafe {
            OwnedPath::new(pg_sys::create_seqscan_path(
                root.as_ptr(),
                rel.as_ptr(),
                std::ptr::null_mut(),
                workers,
            ))
        };
        self.add(sequential(0));
        if rel.consider_parallel {
            // SAFETY: reads the relation and settings.
            let workers = unsafe {
                let most = pg_sys::max_parallel_workers_per_gather;
                pg_sys::compute_parallel_worker(rel.as_ptr(), rel.pages.into(), -1.0, most)
            };
            if workers > 0 {
                self.add_partial(sequential(workers));
            }
        }
        self.add_index_scans(root);
    }
}
