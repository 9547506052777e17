//! `cardest_train`.

use pgrx::prelude::*;

#[pg_extern]
fn cardest_train(_tables: Vec<Option<pg_sys::Oid>>) {
    super::invalid("cardest_train is not built yet").raise()
}
