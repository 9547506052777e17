//! The joins that are known: from constraints, from the user, and from earlier analyses.

pub use super::join::{Join, Source};

use super::catalog::as_keeper;
use super::{observed, rows};
use crate::pg::executor::spi::{self, Fields};
use cardest_core::discovery::Key;
use pgrx::pg_sys::Oid;

/// Each join once, under its most trusted source. Some may name tables or columns that are gone.
pub fn all() -> Vec<Join> {
    find(None)
}

/// Those with a side in one of `tables`.
pub fn of(tables: &[Oid]) -> Vec<Join> {
    find(Some(tables))
}

fn find(tables: Option<&[Oid]>) -> Vec<Join> {
    const STORED: &str = "
        SELECT * FROM (
            SELECT a::oid, a_numbers, b::oid, b_numbers, 'declared' FROM cardest.declared_joins
            UNION ALL
            SELECT conrelid, conkey, confrelid, confkey, 'foreign key' FROM pg_constraint
            WHERE contype = 'f' AND conparentid = 0
            UNION ALL
            SELECT relid, columns, partner, partner_columns, source FROM cardest.known_joins
        ) joins WHERE $1 IS NULL OR a = ANY ($1) OR b = ANY ($1)";
    let join = |row: Fields| {
        let key = |first: usize| Key {
            table: row.get::<Oid>(first).to_u32(),
            columns: row.get::<Vec<i16>>(first + 1).into(),
        };
        let source = row.get::<String>(5);
        Some(Join {
            a: key(1),
            b: key(3),
            source: Source::ALL.into_iter().find(|known| known.name() == source)?,
        })
    };
    let mut joins: Vec<Join> = as_keeper(|| spi::query(STORED, &[tables.map(<[Oid]>::to_vec).into()], join))
        .into_iter()
        .flatten()
        .collect();
    joins.extend(observed::list());
    joins.sort_unstable();
    let mut seen = cardest_core::util::hash::Set::default();
    joins.retain(|join| seen.insert(join.identity()));
    joins
}

/// Records the joins of `table` that neither a constraint nor a declaration will tell of again.
pub fn remember<'a>(table: Oid, joins: impl Iterator<Item = &'a Join>) {
    as_keeper(|| {
        rows::known_joins().delete_unlocked("relid = ANY ($1)", &[table]);
        for join in joins.filter(|join| join.source >= Source::Observed) {
            let sides = if join.source.is_guess() { &join.sides()[..1] } else { &join.sides()[..] };
            for (ours, partner) in sides.iter().filter(|side| side.0.table == table.to_u32()) {
                let (columns, partner_columns) = (ours.columns.to_vec(), partner.columns.to_vec());
                let partner = Oid::from(partner.table);
                rows::known_joins().insert(&[
                    table.into(),
                    columns.into(),
                    partner.into(),
                    partner_columns.into(),
                    join.source.name().into(),
                ]);
            }
            if join.source == Source::Observed && [join.a.table, join.b.table].contains(&table.to_u32()) {
                observed::remove(join);
            }
        }
    });
}

fn arguments(a: &Key, b: &Key) -> [pgrx::datum::DatumWithOid<'static>; 4] {
    [
        Oid::from(a.table).into(),
        a.columns.to_vec().into(),
        Oid::from(b.table).into(),
        b.columns.to_vec().into(),
    ]
}

pub fn declare(a: &Key, b: &Key) {
    withdraw(a, b);
    withdraw(b, a);
    as_keeper(|| rows::insert_declared_join([a, b].map(|key| (key.table.into(), key.columns.to_vec()))));
}

/// Returns whether the join was declared, in this direction.
pub fn withdraw(a: &Key, b: &Key) -> bool {
    const SAME: &str = "a = $1 AND a_numbers = $2 AND b = $3 AND b_numbers = $4";
    as_keeper(|| rows::declared_joins().delete(SAME, &arguments(a, b)))
}
