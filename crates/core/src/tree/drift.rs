//! How far a table has moved from its synopsis.

/// A synopsis is given up once the table is this many times its size, or a fraction of it.
const MAX_GROWTH: f64 = 5.0;
const MIN_GROWTH: f64 = 0.4;
/// Or once this fraction of its rows has been updated or deleted.
const MAX_MODIFIED_FRACTION: f64 = 0.6;
/// As with autovacuum, fewer changed rows than this are not worth a refresh.
const MIN_REFRESH_ROWS: f64 = 50.0;

#[derive(Clone, Copy, Debug, PartialEq, Default)]
pub struct Drift {
    /// The table's rows now, as a multiple of those analyzed.
    pub growth: f64,
    /// The rows in blocks that were added since.
    pub appended_rows: f64,
    /// The rows updated or deleted since, as a fraction of those analyzed. Any of those may be among them.
    pub modified_fraction: f64,
    /// Likewise the rows inserted, into new blocks or into free space.
    pub inserted_fraction: f64,
    /// Changes went uncounted, so the fractions are lower bounds and any row may have changed. That is so after
    /// a crash or a reset, on a standby, without `track_counts`, and for a foreign table.
    pub is_unknown: bool,
    /// Whether PostgreSQL's statistics are newer than the synopsis. Where `is_unknown`, a newer row count
    /// is taken to mean that, though VACUUM makes one too.
    pub is_analyze_newer: bool,
    pub rows: f64,
    pub is_rewritten: bool,
    pub has_lost_counts: bool,
    /// Nothing speaks for the synopsis any more, and ANALYZE has seen the table since.
    pub is_superseded: bool,
}

/// Why a refresh is due.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Need {
    /// A handful of rows have made a tiny table stale, as they keep doing in a queue.
    Slight,
    /// The synopsis is still in use.
    Routine,
    Urgent,
}

impl Drift {
    /// The fraction of the analyzed rows that has been added, updated or deleted, roughly.
    pub fn changed_fraction(&self) -> f64 {
        let by_size = (self.growth - 1.0).abs();
        let changed = by_size.max(self.modified_fraction + self.inserted_fraction);
        // All rows of a table that was empty are new.
        if self.is_rewritten { 1.0 } else { changed.min(if self.rows == 0.0 { 1.0 } else { 1e6 }) }
    }

    pub fn changed_rows(&self) -> f64 {
        if self.rows == 0.0 { self.inserted_fraction } else { self.changed_fraction() * self.rows }
    }

    pub fn may_have_changed(&self) -> bool {
        self.is_unknown || self.changed_fraction() > 0.0
    }

    /// How much the changes call for a refresh, if `threshold` of the rows are to change for one.
    pub fn need(&self, threshold: f64) -> Option<Need> {
        let is_large = self.changed_rows().max(self.inserted_fraction * self.rows) >= MIN_REFRESH_ROWS;
        match self.staleness() {
            Some(_) if is_large || self.has_lost_counts => Some(Need::Urgent),
            Some(_) => Some(Need::Slight),
            None if self.has_lost_counts || is_large && self.changed_fraction() >= threshold => {
                Some(Need::Routine)
            }
            None => None,
        }
    }

    /// Why the synopsis cannot be trusted, if it cannot.
    pub fn staleness(&self) -> Option<&'static str> {
        match self.growth {
            _ if self.is_rewritten => Some("stale: the table was rewritten"),
            // Inserts into free space add no blocks.
            growth if growth.max(self.inserted_fraction) > MAX_GROWTH => {
                Some("stale: the table has grown too much")
            }
            growth if growth < MIN_GROWTH => Some("stale: the table has shrunk too much"),
            _ if self.modified_fraction > MAX_MODIFIED_FRACTION => Some("stale: most rows have changed"),
            _ if self.is_superseded => Some("stale: its changes are unknown, and ANALYZE is newer"),
            _ => None,
        }
    }
}
