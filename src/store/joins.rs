//! The joins that are known: from constraints, from the user, and from earlier analyses.

pub use super::join::{Join, Source};

use super::catalog::as_keeper;
use super::{cleanup, observed};
use crate::pg::spi::{self, Fields};
use cardest_core::discovery::Key;
use pgrx::pg_sys::Oid;

/// Each join once, under its most trusted source. Some may name tables or columns that are gone.
pub fn all() -> Vec<Join> {
    const STORED: &str = "
        SELECT a::oid, a_numbers, b::oid, b_numbers, 'declared' FROM cardest.declared_joins
        UNION ALL
        SELECT conrelid, conkey, confrelid, confkey, 'foreign key' FROM pg_constraint
        WHERE contype = 'f' AND conparentid = 0
        UNION ALL
        SELECT relid, columns, partner, partner_columns, source FROM cardest.known_joins";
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
    let mut joins: Vec<Join> = as_keeper(|| spi::query(STORED, &[], join)).into_iter().flatten().collect();
    joins.extend(observed::list());
    joins.sort_unstable();
    let mut seen = cardest_core::util::hash::Set::default();
    joins.retain(|join| seen.insert(join.identity()));
    joins
}

/// Records the joins of `table` that neither a constraint nor a declaration will tell of again.
pub fn remember<'a>(table: Oid, joins: impl Iterator<Item = &'a Join>) {
    const INSERT: &str = "INSERT INTO cardest.known_joins VALUES ($1, $2, $3, $4, $5)";
    as_keeper(|| {
        cleanup::delete("known_joins", "relid = ANY ($1)", &[table]);
        for join in joins.filter(|join| join.source >= Source::Observed) {
            let sides = if join.source.is_guess() { &join.sides()[..1] } else { &join.sides()[..] };
            for (own, partner) in sides.iter().filter(|side| side.0.table == table.to_u32()) {
                let (columns, partner_columns) = (own.columns.to_vec(), partner.columns.to_vec());
                let partner = Oid::from(partner.table);
                spi::execute(
                    INSERT,
                    &[
                        table.into(),
                        columns.into(),
                        partner.into(),
                        partner_columns.into(),
                        join.source.name().into(),
                    ],
                );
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
    const INSERT: &str = "
        INSERT INTO cardest.declared_joins
        VALUES ($1, cardest.column_names($1, $2), $3, cardest.column_names($3, $4)) ON CONFLICT DO NOTHING";
    withdraw(b, a);
    as_keeper(|| spi::execute(INSERT, &arguments(a, b)));
}

/// Returns whether the join was declared, in this direction.
pub fn withdraw(a: &Key, b: &Key) -> bool {
    const DELETE: &str = "
        DELETE FROM cardest.declared_joins
        WHERE a = $1 AND a_numbers = $2 AND b = $3 AND b_numbers = $4 RETURNING true";
    !as_keeper(|| spi::query(DELETE, &arguments(a, b), |_| ())).is_empty()
}
