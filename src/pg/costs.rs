//! The settings of the planner's cost model.

use pgrx::pg_sys;

pub struct Costs {
    pub tuple: f64,
    pub index_tuple: f64,
    pub operator: f64,
    pub leader_participates: bool,
}

impl Costs {
    pub fn current() -> Self {
        // SAFETY: reads settings.
        unsafe {
            Self {
                tuple: pg_sys::cpu_tuple_cost,
                index_tuple: pg_sys::cpu_index_tuple_cost,
                operator: pg_sys::cpu_operator_cost,
                leader_participates: pg_sys::parallel_leader_participation,
            }
        }
    }
}
