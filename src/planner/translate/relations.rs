//! Finds the fragments of each relation of a query level, through partitions, inheritance and UNION ALL.

use super::context::Context;
use super::fragment::{Fragment, MAX_FRAGMENTS, total};
use super::merged::{self, MAX_CLOSELY_CHECKED};
use super::numbering::Numbering;
use super::table::{self, NO_SYNOPSIS, Tables};
use super::{lists, restriction, visible};
use crate::pg::catalog::access::ReadAccess;
use crate::pg::planner::{Rel, Root, Source};
use crate::store::cache;
use cardest_core::auto::{NO_ANSWER, Reason, Verdict};
use cardest_core::util::hash::Map;
use cardest_core::util::relation_set::RelationSet;

/// Each combination of fragments is a join graph of its own.
const MAX_VARIANTS: usize = 32;
/// Far more than views nest unions, and far less than a stack holds.
const MAX_DEPTH: usize = 32;
/// Children without a synopsis are taken to be like the others while they are less than this of all.
const MAX_UNKNOWN_SHARE: f64 = 0.5;

pub struct Relations {
    pub numbering: Numbering,
    /// For each of the graph's relations.
    pub fragments: Vec<Vec<Fragment>>,
    /// The estimates of partitions and of UNION ALL branches, by range table index.
    pub child_scans: Map<usize, Verdict>,
    /// See `visible::has_hidden_rows`.
    pub has_hidden_rows: bool,
}

impl Relations {
    pub fn new(context: Context) -> Self {
        let root = context.root;
        if visible::has_hidden_rows(root) {
            let shown = visible::of_view(context);
            let rels = root.base_rels().map(|rel| (rel, shown.as_ref().err().copied())).collect();
            let fragments = shown.into_iter().flatten().map(|own| vec![own]).collect();
            return Self {
                numbering: Numbering::new(root, rels),
                fragments,
                child_scans: Map::default(),
                has_hidden_rows: true,
            };
        }
        let mut finder = Finder {
            depth: 0,
            is_under_policy: false,
            context,
            tables: Tables::new(context, false),
            child_scans: Map::default(),
        };
        let mut found = finder.of_base_rels();
        if finder.tables.met_appended_majority && found.len() > 1 {
            finder.tables = Tables::new(context, true);
            finder.child_scans.clear();
            found = finder.of_base_rels();
        }
        let (mut fragments, mut base_rels, mut variants) = (Vec::new(), Vec::new(), 1);
        for (rel, own) in found {
            let obstacle = match own {
                Err(reason) => Some(reason),
                Ok(_) if fragments.len() == RelationSet::CAPACITY => Some("more than 64 relations"),
                Ok(own) if variants * own.len() > MAX_VARIANTS => Some("too many unions"),
                Ok(own) => {
                    variants *= own.len();
                    fragments.push(own);
                    None
                }
            };
            base_rels.push((rel, obstacle));
        }
        Self {
            numbering: Numbering::new(context.root, base_rels),
            fragments,
            child_scans: finder.child_scans,
            has_hidden_rows: false,
        }
    }
}

type Found = Result<Vec<Fragment>, Reason>;

struct Finder<'a> {
    depth: usize,
    /// Set among the children of a table with a policy, which have its clauses.
    is_under_policy: bool,
    context: Context<'a>,
    tables: Tables<'a>,
    child_scans: Map<usize, Verdict>,
}

impl Finder<'_> {
    fn of_base_rels(&mut self) -> Vec<(Rel, Found)> {
        let rels = self.context.root.base_rels();
        rels.map(|rel| (rel, if rel.rows == 0.0 { Err("proven empty") } else { self.of(rel, None) }))
            .collect()
    }

    fn of(&mut self, rel: Rel, inherited: Option<ReadAccess>) -> Found {
        pgrx::check_for_interrupts!();
        let (context, root) = (self.context, self.context.root);
        match root.source(rel) {
            Source::Unsupported(reason) => Err(reason),
            Source::Branches => self.of_children(rel, &root.children(rel), None, Vec::new()),
            Source::Subquery(subroot) => {
                let output = context.subqueries.output(subroot, &compared_columns(root, rel));
                let output = output.ok_or("a subquery whose rows cannot be sampled")?;
                Ok(output.iter().map(|fragment| restriction::apply(context, rel, fragment)).collect())
            }
            Source::List => {
                let listed =
                    lists::fragment(root, rel).ok_or("not a table, nor a short list of constants")?;
                Ok(vec![restriction::apply(context, rel, &listed)])
            }
            Source::WorkTable => {
                let rows = context.subqueries.work_table(root).ok_or("a recursion that cannot be walked")?;
                Ok(vec![restriction::apply(context, rel, &rows)])
            }
            Source::Table { oid, has_children } if root.has_policy(rel) => {
                root.depend_on_role();
                let access = ReadAccess::in_visible_rows(oid);
                match (has_children, access) {
                    (false, _) => {
                        Ok(vec![visible::under_policy(context, &mut self.tables.blocks, rel, oid, access)?])
                    }
                    (true, ReadAccess::All) => {
                        self.is_under_policy = true;
                        let found = self.of_children(rel, &leaves_of(root, rel), None, Vec::new());
                        self.is_under_policy = false;
                        found
                    }
                    (true, _) => Err(table::NO_PRIVILEGE),
                }
            }
            Source::Table { oid, has_children: false } if self.is_under_policy => {
                Ok(vec![visible::under_policy(context, &mut self.tables.blocks, rel, oid, ReadAccess::All)?])
            }
            Source::Table { oid, has_children: true } => {
                let (access, mut leaves) = (table::access(root, rel, oid, inherited)?, leaves_of(root, rel));
                let merged =
                    cache::synopsis(oid).filter(|synopsis| !synopsis.descriptor.partitions.is_empty());
                let merged = merged.and_then(|synopsis| {
                    merged::fragment(context, rel, &synopsis, access, &mut leaves, &mut self.child_scans)
                });
                self.of_children(rel, &leaves, Some(access), merged.into_iter().collect())
            }
            Source::Table { oid, has_children: false } => self.tables.fragments(rel, oid, inherited),
        }
    }

    /// Adds the fragments of each of `children` to `fragments`.
    fn of_children(
        &mut self,
        parent: Rel,
        children: &[Rel],
        access: Option<ReadAccess>,
        mut fragments: Vec<Fragment>,
    ) -> Found {
        let (mut unknown_rows, mut reason) = (0.0, NO_SYNOPSIS);
        let Context { root, policy, .. } = self.context;
        for (place, &child) in children.iter().enumerate() {
            let own = if place >= MAX_CLOSELY_CHECKED {
                Err("too many partitions")
            } else if self.depth >= MAX_DEPTH {
                Err("unions nested too deeply")
            } else {
                self.depth += 1;
                let own = self.of(child, access);
                self.depth -= 1;
                own
            };
            let scan = own.as_ref().map_err(|&why| why).and_then(|own| total(own, policy).ok_or(NO_ANSWER));
            self.child_scans.insert(child.index(), scan);
            match own {
                Ok(own) => fragments.extend(own.into_iter().map(|own| in_terms_of(root, parent, child, own))),
                Err(why) => (unknown_rows, reason) = (unknown_rows + child.rows, why),
            }
        }
        if fragments.iter().all(Fragment::is_certainly_empty) {
            fragments.truncate(1);
        } else {
            fragments.retain(|fragment| !fragment.is_certainly_empty());
        }
        let known_rows: f64 = fragments.iter().map(|fragment| fragment.rough_rows()).sum();
        if fragments.is_empty() || unknown_rows > (MAX_UNKNOWN_SHARE * (known_rows + unknown_rows)).max(1.0) {
            return Err(reason);
        }
        if fragments.len() > MAX_FRAGMENTS {
            return Err("too many children without a merged synopsis");
        }
        for fragment in &mut fragments {
            fragment.assumed.growth *= 1.0 + unknown_rows / known_rows.max(1.0);
            fragment.assumed.is_provable &= unknown_rows == 0.0;
        }
        Ok(fragments)
    }
}

/// The columns of a subquery that estimates can depend on. The top level only returns the others, and an aggregate
/// of a subquery's own aggregates is seldom compared, unless by HAVING.
fn compared_columns(root: Root, rel: Rel) -> Vec<i16> {
    let query = root.query();
    if root.parent().is_some()
        && !(query.aggregates() && query.havingQual.is_null() && !query.groupClause.is_null())
    {
        return rel.used_columns();
    }
    // The branches of a union number their columns as it does.
    let rel = rel.top_parents().next().and_then(|parent| root.rel(parent)).unwrap_or(rel);
    let clauses = rel.restrictions().chain(rel.join_clauses()).map(|clause| clause.expr());
    let joined =
        root.classes().filter(|class| class.relations().nth(1).is_some()).flat_map(|class| class.members());
    let grouped = [query.group_by(), query.distinct_on()]
        .into_iter()
        .flatten()
        .chain(query.grouping_sets().into_iter().flatten())
        .flatten();
    let columns = clauses.chain(joined).chain(grouped).flat_map(|expr| expr.columns());
    columns.filter(|var| var.relation == rel.index()).map(|var| var.column).collect()
}

fn leaves_of(root: Root, parent: Rel) -> Vec<Rel> {
    let (mut pending, mut leaves) = (vec![parent], Vec::new());
    while let Some(rel) = pending.pop() {
        match root.source(rel) {
            Source::Table { has_children: true, .. } => pending.extend(root.children(rel).into_iter().rev()),
            _ => leaves.push(rel),
        }
    }
    leaves
}

/// Renumbers a descendant's columns as those of `ancestor`.
fn in_terms_of(root: Root, ancestor: Rel, mut child: Rel, mut fragment: Fragment) -> Fragment {
    while child != ancestor
        && let Some(link) = root.append_link(child)
        && let Some(parent) = root.rel(link.parent_relid as usize)
    {
        let own = |number: i16| link.translate(number)?.as_var().filter(|var| var.relation == child.index());
        fragment.columns = link
            .parent_columns()
            .filter_map(|number| Some((number, fragment.columns.get(own(number)?.column)?)))
            .collect();
        child = parent;
    }
    Fragment { synopsis: None, ..fragment }
}
