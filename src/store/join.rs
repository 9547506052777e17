//! A known join, and where it is known from.

use cardest_core::discovery::Key;

/// Where a join is known from, the most trusted first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Source {
    Declared,
    ForeignKey,
    Observed,
    Names,
    Contents,
}

impl Source {
    pub const ALL: [Source; 5] =
        [Self::Declared, Self::ForeignKey, Self::Observed, Self::Names, Self::Contents];

    pub fn name(self) -> &'static str {
        match self {
            Self::Declared => "declared",
            Self::ForeignKey => "foreign key",
            Self::Observed => "planner",
            Self::Names => "names",
            Self::Contents => "contents",
        }
    }

    pub fn is_guess(self) -> bool {
        self >= Self::Names
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Join {
    pub source: Source,
    pub a: Key,
    pub b: Key,
}

impl Join {
    pub fn sides(&self) -> [(&Key, &Key); 2] {
        [(&self.a, &self.b), (&self.b, &self.a)]
    }

    /// The same for every way of writing the join.
    pub fn identity(&self) -> Vec<((u32, i16), (u32, i16))> {
        let pairs = |(a, b): (&Key, &Key)| {
            let mut pairs: Vec<_> =
                a.columns.iter().zip(&b.columns).map(|(&x, &y)| ((a.table, x), (b.table, y))).collect();
            pairs.sort_unstable();
            pairs
        };
        let [forward, backward] = self.sides().map(pairs);
        forward.min(backward)
    }
}
