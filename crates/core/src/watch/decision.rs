//! What can be decided for a query, and what that asks of its next planning.

use crate::heuristics::watching::EFFORT_STEP;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum Side {
    Stock,
    #[default]
    Cardest,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum Pace {
    Less,
    #[default]
    Usual,
    More,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Order {
    Cardest(Pace),
    /// Find out whether PostgreSQL's plan differs, and whether it should have a turn.
    Compare,
    Stock,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum Decision {
    #[default]
    Learning,
    TooQuick,
    CheapToPlan,
    PredictedFaster,
    AsPredicted,
    Untried,
    NotSlower,
    BothFail,
    SamePlan,
    Slower,
    /// Until PostgreSQL's plan has shown whether it does better.
    Failing,
    Failed,
}

impl Side {
    pub fn name(self) -> &'static str {
        match self {
            Self::Stock => "stock",
            Self::Cardest => "cardest",
        }
    }
}

impl Pace {
    /// The multiple of `cardest.effort`.
    pub fn factor(self) -> f64 {
        match self {
            Self::Less => 1.0 / EFFORT_STEP,
            Self::Usual => 1.0,
            Self::More => EFFORT_STEP,
        }
    }
}

impl Decision {
    pub fn side(self) -> Side {
        match self {
            Self::SamePlan | Self::Slower | Self::Failing | Self::Failed => Side::Stock,
            _ => Side::Cardest,
        }
    }

    /// Whether it takes back a plan that has lost.
    pub fn is_undo(self) -> bool {
        matches!(self, Self::Slower | Self::Failed)
    }

    pub fn reason(self) -> &'static str {
        match self {
            Self::Learning => "too few calls to tell",
            Self::TooQuick => "too quick to lose a millisecond",
            Self::CheapToPlan => "both mostly choose the same plan, and planning costs little",
            Self::PredictedFaster => "the counts predict that PostgreSQL's plan is far slower",
            Self::AsPredicted => "it runs about as fast as predicted",
            Self::Untried => "cardest.trials is off",
            Self::NotSlower => "PostgreSQL's plan was not clearly faster",
            Self::BothFail => "it is cancelled or fails under both plans",
            Self::SamePlan => "PostgreSQL chooses the same plan",
            Self::Slower => "cardest's plan was slower",
            Self::Failing => "cardest's plan was cancelled or failed twice",
            Self::Failed => "cardest's plan was cancelled or failed, and PostgreSQL's finished sooner",
        }
    }
}
