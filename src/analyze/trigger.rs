//! Why an analysis runs, which decides the size of its samples and how much it reads again.

use crate::settings;
use crate::store::descriptor::Request;
use crate::store::options;
use pgrx::pg_sys::Oid;

pub enum Trigger {
    /// `cardest_analyze` of these tables.
    Named(Vec<Oid>),
    WholeDatabase,
    Refresh,
    Background,
}

impl Trigger {
    /// The table's own options come first. Otherwise a refresh keeps the size that was last asked for.
    pub(super) fn request(&self, table: Oid) -> Request {
        let options = options::of(table);
        let keeps_size = match self {
            Self::Named(named) => !named.contains(&table) && options.last_setting.is_some(),
            Self::WholeDatabase => false,
            Self::Refresh | Self::Background => true,
        };
        let setting =
            if keeps_size { options.last_setting.flatten() } else { settings::chosen_sample_rows() };
        Request {
            setting,
            sample_rows: options.sample_rows.or(setting),
            block_share: options.block_share.unwrap_or(1.0),
        }
    }
}
