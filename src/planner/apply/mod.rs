//! Apply: writes estimates into the planner's relations and paths, and corrects the costs that they refute.

pub mod equalities;
pub mod finished_plan;
pub mod index_costs;
pub mod join_costs;
pub mod rows;
