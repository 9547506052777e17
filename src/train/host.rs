//! Gives training its rows and its rival, tells the user how it is getting on, and lets them cancel it.

use crate::pg::executor::cursor::JoinQuery;
use crate::settings;
use cardest_core::auto::{Counter, Policy};
use cardest_core::estimate::{Estimate, Estimator};
use cardest_core::graph::JoinGraph;
use cardest_core::value::Row;
use cardest_learned::{Stage, TrainingHost};
use std::rc::Rc;
use std::time::{Duration, Instant};

const NOTICE_INTERVAL: Duration = Duration::from_secs(5);
const ROWS_BETWEEN_LOOKS: u64 = 4096;

pub struct Host {
    query: JoinQuery,
    columns: usize,
    progress: Progress,
}

struct Progress {
    subject: String,
    stage: Option<Stage>,
    last_notice: Instant,
}

impl Progress {
    /// Reports each new stage, and the way through a long one.
    fn report(&mut self, stage: Stage, detail: impl FnOnce() -> String) {
        pgrx::check_for_interrupts!();
        let is_new = self.stage.replace(stage) != Some(stage);
        if is_new || self.last_notice.elapsed() >= NOTICE_INTERVAL {
            self.last_notice = Instant::now();
            let task = match stage {
                Stage::Profiling => "step 1 of 5, profiling the rows",
                Stage::Labelling => "step 2 of 5, counting the training queries",
                Stage::Encoding => "step 3 of 5, running them on the sample",
                Stage::Boosting => "step 4 of 5, fitting trees",
                Stage::Evaluating => "step 5 of 5, testing on held-out queries",
            };
            let detail = if is_new { String::new() } else { format!(" ({})", detail()) };
            pgrx::notice!("cardest: training on {}: {task}{detail}", self.subject);
        }
    }
}

impl Host {
    pub fn new(subject: String, query: JoinQuery, columns: usize) -> Self {
        Self { query, columns, progress: Progress { subject, stage: None, last_notice: Instant::now() } }
    }
}

impl TrainingHost for Host {
    fn scan(&mut self, visit: &mut dyn FnMut(&[f64])) {
        let (mut positions, mut rows) = (Vec::new(), 0);
        self.query.for_each_row(|row| {
            positions.clear();
            positions.extend((0..self.columns).map(|column| row.position(column).unwrap_or(f64::NAN)));
            visit(&positions);
            rows += 1;
            if let Some(stage) = self.progress.stage.filter(|_| rows % ROWS_BETWEEN_LOOKS == 0) {
                self.progress.report(stage, || format!("{rows} rows"));
            }
        });
    }

    fn rival(&mut self, graph: Rc<JoinGraph>) -> Option<Estimate> {
        let auto = Policy { effort: settings::policy().effort, ..Policy::AUTO };
        Counter::new(&auto, &graph, None).estimate(graph.all())
    }

    fn progress(&mut self, stage: Stage, done: f64) {
        self.progress.report(stage, || format!("{:.0}%", 100.0 * done));
    }
}
