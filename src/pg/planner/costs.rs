//! The settings of the planner's cost model.

use pgrx::pg_sys;

pub struct Costs {
    pub tuple: f64,
    pub index_tuple: f64,
    pub operator: f64,
    pub random_page: f64,
    /// In pages.
    pub shared_buffers: f64,
    /// In bytes.
    pub work_mem: f64,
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
                random_page: pg_sys::random_page_cost,
                shared_buffers: pg_sys::NBuffers.into(),
                work_mem: 1024.0 * f64::from(pg_sys::work_mem),
                leader_participates: pg_sys::parallel_leader_participation,
            }
        }
    }
}

/// Whether the plan cache chooses between a generic plan and custom ones by their costs.
pub fn plan_cache_compares_costs() -> bool {
    // SAFETY: reads a setting.
    unsafe { pg_sys::plan_cache_mode == pg_sys::PlanCacheMode::PLAN_CACHE_MODE_AUTO as i32 }
}
