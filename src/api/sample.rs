//! `cardest_sample`.

use pgrx::prelude::*;

#[pg_extern]
fn cardest_sample(_query: &[u8], _n: i32) -> SetOfIterator<'static, pgrx::JsonB> {
    super::invalid("cardest_sample is not built yet").raise()
}
