//! The `cardest.*` settings.

use crate::pg::calls::TRUSTED_FUNCTIONS;
use crate::pg::process::configuration::{self, Listed};
use cardest_core::auto::Policy;
use cardest_core::estimate::{Effort, Method};
use cardest_core::synopsis::MAX_SAMPLE_ROWS;
use cardest_join_sample::Drs;
use pgrx::{GucContext, GucFlags, GucRegistry, GucSetting};
use std::cell::RefCell;
use std::time::Duration;

const AUTOMATIC: i32 = 0;

static ENABLED: GucSetting<bool> = GucSetting::<bool>::new(true);
static SAMPLE_ROWS: GucSetting<i32> = GucSetting::<i32>::new(AUTOMATIC);
static CORRECT_COSTS: GucSetting<bool> = GucSetting::<bool>::new(true);
static TRIALS: GucSetting<bool> = GucSetting::<bool>::new(true);
static EFFORT: GucSetting<f64> = GucSetting::<f64>::new(1.0);
static CACHE_MEGABYTES: GucSetting<i32> = GucSetting::<i32>::new(512);
static ADOPT_TABLES: GucSetting<bool> = GucSetting::<bool>::new(true);
static AUTO_REFRESH: GucSetting<bool> = GucSetting::<bool>::new(true);
static REFRESH_MILLISECONDS: GucSetting<i32> = GucSetting::<i32>::new(60_000);
static MAX_AGE_SECONDS: GucSetting<i32> = GucSetting::<i32>::new(24 * 3600);
static REFRESH_THRESHOLD: GucSetting<f64> = GucSetting::<f64>::new(0.1);
/// An index into `Method::ALL`, plus one. Zero is `auto`.
static METHOD: GucSetting<i32> = GucSetting::<i32>::new(0);
/// A `Watch`.
static WATCH: GucSetting<i32> = GucSetting::<i32>::new(0);

thread_local! {
    static DISABLED_METHODS: RefCell<Vec<Method>> = const { RefCell::new(Vec::new()) };
    static DISABLED_QUERIES: RefCell<Vec<i64>> = const { RefCell::new(Vec::new()) };
}

impl Listed for Method {
    fn parse(word: &str) -> Option<Self> {
        Method::ALL.into_iter().find(|method| method.name().eq_ignore_ascii_case(word))
    }

    fn hint() -> String {
        format!("Available values: {}.", Method::ALL.map(Method::name).join(", "))
    }

    fn assign(list: Vec<Self>) {
        // Cache keys must not depend on the order of the list.
        DISABLED_METHODS.set(Method::ALL.into_iter().filter(|method| list.contains(method)).collect());
    }
}

impl Listed for i64 {
    fn parse(word: &str) -> Option<Self> {
        word.parse().ok()
    }

    fn hint() -> String {
        "List query identifiers, separated by commas.".into()
    }

    fn assign(ids: Vec<Self>) {
        if DISABLED_QUERIES.replace(ids.clone()) != ids {
            configuration::plan_anew(!ids.is_empty());
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Watch {
    On,
    Report,
    Off,
}

pub fn define() {
    let plain = GucFlags::default();
    GucRegistry::define_bool_guc(
        c"cardest.enabled",
        c"Replaces the planner's row estimates.",
        c"",
        &ENABLED,
        GucContext::Userset,
        plain,
    );
    GucRegistry::define_bool_guc(
        c"cardest.correct_costs",
        c"Corrects the costs of paths where the synopses refute what the cost model assumes.",
        c"Off, only row counts are replaced.",
        &CORRECT_COSTS,
        GucContext::Userset,
        plain,
    );
    let description = c"The estimator to use, or auto for the best one for each scan and join.";
    let choices = ["auto"].into_iter().chain(Method::ALL.map(Method::name));
    configuration::define_choice(c"cardest.method", description, choices, &METHOD, false);
    configuration::define_list::<Method>(
        c"cardest.disabled_methods",
        c"Estimators that auto must do without.",
    );
    let description = c"The most rows that cardest_analyze keeps of a table.";
    GucRegistry::define_int_guc(
        c"cardest.sample_rows",
        description,
        c"Zero chooses a number from the width of the table's rows.",
        &SAMPLE_ROWS,
        AUTOMATIC,
        MAX_SAMPLE_ROWS as i32,
        GucContext::Userset,
        plain,
    );
    let (description, detail) = (
        c"How much work planning may spend, as a multiple of the default.",
        c"Zero also turns index probes off.",
    );
    GucRegistry::define_float_guc(
        c"cardest.effort",
        description,
        detail,
        &EFFORT,
        0.0,
        1000.0,
        GucContext::Userset,
        plain,
    );
    let description = c"The most memory for decoded synopses, shared by all connections.";
    GucRegistry::define_int_guc(
        c"cardest.cache_size",
        description,
        c"",
        &CACHE_MEGABYTES,
        1,
        1 << 20,
        GucContext::Suset,
        GucFlags::UNIT_MB,
    );
    GucRegistry::define_string_guc(
        c"cardest.trusted_functions",
        c"More C functions that planning may run on sampled values.",
        c"A comma-separated list of names, each with or without its schema, in which * stands for any letters.",
        &TRUSTED_FUNCTIONS,
        GucContext::Suset,
        plain,
    );
    define_watch();
    define_refresh();
    configuration::reserve_prefix(c"cardest");
}

fn define_watch() {
    configuration::define_choice(
        c"cardest.watch",
        c"Times the queries that cardest plans, and gives those that lose back to PostgreSQL.",
        ["on", "report", "off"].into_iter(),
        &WATCH,
        true,
    );
    GucRegistry::define_bool_guc(
        c"cardest.trials",
        c"Gives PostgreSQL's plan of a watched query a few turns, where it could be the better one.",
        c"",
        &TRIALS,
        GucContext::Suset,
        GucFlags::default(),
    );
    configuration::define_list::<i64>(
        c"cardest.disabled_queries",
        c"The identifiers of queries that cardest leaves to PostgreSQL.",
    );
    configuration::define_share(
        c"cardest.trial_share",
        c"The share of statements that cardest plans. Below 1, cardest_queries compares both sides.",
    );
}

fn define_refresh() {
    let (plain, detail) = (GucFlags::default(), c"This needs cardest in shared_preload_libraries.");
    let (name, description) = (c"cardest.auto_refresh", c"Analyzes changed tables again in the background.");
    GucRegistry::define_bool_guc(name, description, detail, &AUTO_REFRESH, GucContext::Suset, plain);
    let (name, description) =
        (c"cardest.adopt_tables", c"Lists new tables for a synopsis, where a rule says so.");
    GucRegistry::define_bool_guc(name, description, c"", &ADOPT_TABLES, GucContext::Userset, plain);
    let (name, description) =
        (c"cardest.refresh_interval", c"The pause between rounds of background refresh.");
    let (context, unit) = (GucContext::Sighup, GucFlags::UNIT_MS);
    GucRegistry::define_int_guc(
        name,
        description,
        detail,
        &REFRESH_MILLISECONDS,
        100,
        i32::MAX / 2,
        context,
        unit,
    );
    let (name, description) =
        (c"cardest.max_age", c"The age at which any change to a table makes a refresh due.");
    let (context, unit) = (GucContext::Userset, GucFlags::UNIT_S);
    GucRegistry::define_int_guc(name, description, c"", &MAX_AGE_SECONDS, 0, i32::MAX, context, unit);
    let (name, description) =
        (c"cardest.refresh_threshold", c"The share of a table's rows that must change for a refresh.");
    GucRegistry::define_float_guc(
        name,
        description,
        c"",
        &REFRESH_THRESHOLD,
        0.0,
        100.0,
        GucContext::Userset,
        plain,
    );
}

pub fn adopts_tables() -> bool {
    ADOPT_TABLES.get()
}

pub fn auto_refresh() -> bool {
    AUTO_REFRESH.get()
}

pub fn refresh_interval() -> Duration {
    Duration::from_millis(REFRESH_MILLISECONDS.get() as u64)
}

pub fn max_age() -> Duration {
    Duration::from_secs(MAX_AGE_SECONDS.get() as u64)
}

pub fn refresh_threshold() -> f64 {
    REFRESH_THRESHOLD.get()
}

pub fn is_enabled() -> bool {
    ENABLED.get()
}

pub fn watch() -> Watch {
    [Watch::On, Watch::Report, Watch::Off][WATCH.get() as usize]
}

pub fn allows_trials() -> bool {
    TRIALS.get()
}

pub fn has_disabled_queries() -> bool {
    DISABLED_QUERIES.with_borrow(|ids| !ids.is_empty())
}

pub fn is_disabled_query(id: i64) -> bool {
    id != 0 && DISABLED_QUERIES.with_borrow(|ids| ids.contains(&id))
}

pub fn trial_share() -> f64 {
    configuration::SHARE.get()
}

pub fn corrects_costs() -> bool {
    CORRECT_COSTS.get()
}

pub fn policy() -> Policy {
    Policy {
        method: usize::try_from(METHOD.get() - 1).ok().map(|index| Method::ALL[index]),
        disabled: DISABLED_METHODS.with_borrow(Vec::clone),
        effort: Effort(EFFORT.get()),
        join_sampler: Some(|graph, effort| Box::new(Drs::new(graph, effort))),
    }
}

/// `None` if the size is automatic.
pub fn chosen_sample_rows() -> Option<u32> {
    (SAMPLE_ROWS.get() != AUTOMATIC).then(|| SAMPLE_ROWS.get() as u32)
}

pub fn cache_bytes() -> usize {
    (CACHE_MEGABYTES.get() as usize) << 20
}

pub fn maintenance_bytes() -> usize {
    configuration::maintenance_kilobytes() << 10
}
