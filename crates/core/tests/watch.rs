//! Seeded simulations of the rule that decides between the planners. `--nocapture` prints the rates.

use cardest_core::util::hash::uniform;
use cardest_core::watch::{Comparison, Decision, History, Order, Pace, Run, Side, SizeClass};

const QUERIES: u64 = 2000;

/// One query on a busy server. Times are in milliseconds, for a key of a thousand rows.
#[derive(Clone, Copy)]
struct Query {
    ours: f64,
    stock: f64,
    /// What the counts predict of PostgreSQL's plan, and of ours.
    predicted: [f64; 2],
    our_planning: f64,
    is_same_plan: bool,
    /// The standard deviation of a time's logarithm.
    noise: f64,
    /// The fraction of calls that wait for a lock, for 20 times the query's own time.
    waits: f64,
    /// The factors of ten over which the keys' sizes are spread.
    decades: f64,
    timeout: f64,
    may_try: bool,
    data: u32,
}

const EVEN: Query = Query {
    ours: 20.0,
    stock: 20.0,
    predicted: [20.0, 20.0],
    our_planning: 0.5,
    is_same_plan: false,
    noise: 0.1,
    waits: 0.0,
    decades: 0.0,
    timeout: f64::INFINITY,
    may_try: true,
    data: 0,
};
const STOCK_PLANNING: f64 = 0.2;

#[derive(Default)]
struct Server {
    classes: [History; SizeClass::COUNT],
    draws: u64,
}

impl Server {
    fn new(seed: u64) -> Self {
        Self { draws: seed << 32, ..Self::default() }
    }

    fn draw(&mut self) -> f64 {
        self.draws += 1;
        uniform(self.draws)
    }

    fn call(&mut self, query: &Query) -> Run {
        let size = 10f64.powf(query.decades * self.draw());
        let normal = (0..12).map(|_| self.draw()).sum::<f64>() - 6.0;
        let factor = size * (query.noise * normal).exp() * if self.draw() < query.waits { 21.0 } else { 1.0 };
        let history = &mut self.classes[SizeClass::of_rows(1000.0 * size).0];
        let [predicted_of_stock, predicted] = query.predicted.map(|millis| (millis * size) as f32);
        let (our_planning, stock_planning) = (query.our_planning as f32, STOCK_PLANNING as f32);
        let found = Comparison {
            is_same_plan: query.is_same_plan,
            our_planning,
            stock_planning,
            predicted,
            predicted_of_stock,
        };
        let order = history.order(query.may_try);
        let side = match order {
            Order::Cardest(_) => Side::Cardest,
            Order::Compare => history.compare(&found, query.may_try),
            Order::Stock => Side::Stock,
        };
        let execution = factor * [query.stock, query.ours][side as usize];
        let run = Run {
            side,
            planning: [stock_planning, our_planning][side as usize],
            execution: execution.min(query.timeout) as f32,
            predicted: (order != Order::Stock).then_some(predicted),
            plan: u16::from(side == Side::Cardest && !query.is_same_plan),
            is_same_plan: order == Order::Compare && query.is_same_plan,
            is_finished: execution < query.timeout,
            data: query.data,
        };
        history.record(&run);
        run
    }

    /// A letter for the side of each call, which is a capital if it did not finish.
    fn sides(&mut self, query: &Query, calls: usize) -> String {
        let letter = |run: Run| [['S', 's'], ['C', 'c']][run.side as usize][usize::from(run.is_finished)];
        (0..calls).map(|_| letter(self.call(query))).collect()
    }

    fn history(&self) -> &History {
        &self.classes[SizeClass::of_rows(1000.0).0]
    }

    fn has_undone(&self) -> bool {
        self.classes.iter().any(|history| history.decision.is_undo())
    }
}

/// The fraction of queries that are undone within so many calls.
fn undone(name: &str, query: Query, calls: usize) -> f64 {
    let is_undone = |&seed: &u64| {
        let mut server = Server::new(seed);
        (0..calls).any(|_| {
            server.call(&query);
            server.has_undone()
        })
    };
    let rate = (0..QUERIES).filter(is_undone).count() as f64 / QUERIES as f64;
    println!("{name}: {:.1}% undone within {calls} calls", 100.0 * rate);
    rate
}

#[test]
fn a_loss_of_two_times_is_undone_within_ten_calls() {
    let loss = Query { ours: 40.0, ..EVEN };
    assert!(undone("twice as slow", loss, 10) > 0.97);
    assert!(undone("with keys over a factor of ten", Query { decades: 0.99, ..loss }, 10) > 0.97);
    assert!(undone("with noise of 25%", Query { noise: 0.25, ..loss }, 16) > 0.6);
    assert!(undone("with lock waits", Query { waits: 0.05, ..loss }, 16) > 0.85);
}

#[test]
fn noise_lock_waits_and_mixed_keys_undo_nothing() {
    for (name, query) in [
        ("noise of 25%", Query { noise: 0.25, ..EVEN }),
        ("noise of 100%", Query { noise: 0.7, ..EVEN }),
        ("lock waits", Query { waits: 0.1, ..EVEN }),
        ("lock waits that time out", Query { waits: 0.05, timeout: 200.0, ..EVEN }),
        ("keys over four factors of ten", Query { decades: 3.99, ..EVEN }),
        ("all at once", Query { noise: 0.25, waits: 0.1, decades: 3.99, ..EVEN }),
    ] {
        assert!(undone(name, query, 200) < 0.03, "{name}");
        assert!(undone("  if ours is twice as fast", Query { ours: 10.0, ..query }, 200) < 0.01, "{name}");
    }
}

#[test]
fn a_loss_of_under_a_millisecond_is_none() {
    assert_eq!(
        undone("half a millisecond", Query { ours: 0.7, stock: 0.3, predicted: [0.1; 2], ..EVEN }, 100),
        0.0
    );
}

#[test]
fn a_timeout_is_undone_after_two_calls_and_tried_again_only_on_new_data() {
    let (mut server, query) = (Server::new(1), Query { ours: 1e4, timeout: 500.0, ..EVEN });
    assert_eq!(server.sides(&query, 500), format!("CC{}", "s".repeat(498)));
    assert_eq!(server.history().decision, Decision::Failed);
    assert!(server.history().saved_millis().unwrap() < -900.0);
    assert!(server.sides(&Query { ours: 2.0, data: 1, ..query }, 20).ends_with("cccccccccc"));
}

#[test]
fn retries_of_a_bad_plan_become_rare() {
    let mut server = Server::new(1);
    let calls = (0..4000).map(|data| server.call(&Query { ours: 200.0, data, ..EVEN }));
    assert!(calls.filter(|run| run.side == Side::Cardest).count() <= 40);
}

#[test]
fn timeouts_behind_a_lock_are_not_blamed_on_the_plan() {
    let free = Query { ours: 10.0, timeout: 100.0, ..EVEN };
    for blocked_calls in 1..10 {
        let mut server = Server::new(blocked_calls as u64);
        server.sides(&free, 20);
        server.sides(&Query { waits: 1.0, ..free }, blocked_calls);
        assert!(server.sides(&free, 20).ends_with("cccccccccc"), "after {blocked_calls}");
    }
}

#[test]
fn a_plan_that_turns_bad_later_is_undone_within_ten_calls() {
    let mut server = Server::new(1);
    server.sides(&Query { ours: 10.0, ..EVEN }, 100);
    assert_eq!(server.history().decision, Decision::NotSlower);
    server.sides(&Query { ours: 50.0, ..EVEN }, 10);
    assert_eq!(server.history().decision, Decision::Slower);
}

#[test]
fn a_far_slower_plan_gets_no_turn_if_that_is_predicted_and_otherwise_one() {
    let far_slower = Query { stock: 1000.0, ..EVEN };
    let turns = |query: Query| Server::new(1).sides(&query, 1000).matches('s').count();
    assert_eq!(turns(Query { predicted: [300.0, 20.0], ..far_slower }), 0);
    assert_eq!(turns(far_slower), 1);
}

#[test]
fn trials_can_be_turned_off_and_on() {
    let (mut server, loss) = (Server::new(1), Query { ours: 60.0, ..EVEN });
    assert_eq!(server.sides(&Query { may_try: false, ..loss }, 50), "c".repeat(50));
    server.sides(&loss, 10);
    assert_eq!(server.history().decision, Decision::Slower);
}

#[test]
fn planning_ends_where_the_plan_is_always_the_same_until_it_is_not() {
    let (mut server, same) = (Server::new(1), Query { is_same_plan: true, our_planning: 3.0, ..EVEN });
    assert!(server.sides(&same, 1000).matches('c').count() < 15);
    assert_eq!(server.history().decision, Decision::SamePlan);
    let skewed = Query { is_same_plan: false, stock: 500.0, predicted: [400.0, 20.0], ..same };
    assert_eq!(server.sides(&skewed, 10), "sccccccccc");
}

#[test]
fn the_effort_follows_the_time_that_a_call_takes() {
    let pace = |server: &mut Server, query: Query| {
        server.sides(&query, 20);
        server.history().pace
    };
    let (mut server, quick) =
        (Server::new(1), Query { ours: 1.0, our_planning: 4.0, predicted: [100.0, 1.0], ..EVEN });
    assert_eq!(pace(&mut server, quick), Pace::Less);
    assert_eq!(pace(&mut server, Query { ours: 30.0, predicted: [300.0, 30.0], ..quick }), Pace::Usual);
    assert_eq!(pace(&mut Server::new(1), Query { ours: 500.0, stock: 600.0, ..EVEN }), Pace::More);
    assert_eq!(pace(&mut Server::new(1), EVEN), Pace::Usual);
}
