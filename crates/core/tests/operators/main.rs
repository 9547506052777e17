//! The operators, in many orders, on whole tables and on samples.

mod database;

use cardest_core::derive::{Order, Ties};
use cardest_core::tree::*;
use database::*;
use std::rc::Rc;

const WHOLE: usize = 1 << 20;
const SAMPLED: usize = 1500;

/// The columns of users, and of their orders.
const ID: Var = Var { relation: 0, column: 0 };
const REGION: Var = Var { relation: 0, column: 1 };
const USER: Var = Var { relation: 1, column: 0 };
const AMOUNT: Var = Var { relation: 1, column: 1 };
const DEPOT: Var = Var { relation: 1, column: 2 };
const RESULT: Var = Var { relation: 9, column: 0 };

/// 4,000 users in 8 regions. The first 10 have 100 orders each, of the amounts 0 to 49 twice, and the others one of
/// amount 7. A user's region decides the depot.
fn shop(sample_rows: usize) -> [Stored; 2] {
    let orders: Vec<(i64, i64)> =
        (0..1000).map(|order| (order / 100, order % 50)).chain((10..4000).map(|user| (user, 7))).collect();
    let of_orders = |value: fn(&(i64, i64)) -> i64| orders.iter().map(value).collect();
    let users = vec![(0..4000).collect(), (0..4000).map(|user| user % 8).collect()];
    tables(
        [users, vec![of_orders(|order| order.0), of_orders(|order| order.1), of_orders(|order| order.0 % 8)]],
        sample_rows,
    )
}

fn filter(input: Tree, condition: Expr) -> Tree {
    Rc::new(Node::Filter(Filter { input, conditions: vec![condition] }))
}

fn aggregate(input: Tree, keys: &[Var], call: Option<(Function, Var)>, keeps_rows: bool) -> Tree {
    let call = call.map(|(function, argument)| Call {
        output: integer(RESULT),
        function,
        argument: Some(column(argument)),
    });
    let sets = vec![keys.iter().map(|&key| (key, column(key))).collect()];
    Rc::new(Node::Aggregate(Aggregate { input, sets, calls: call.into_iter().collect(), keeps_rows }))
}

fn largest_of_each_user(input: Tree, limit: f64, ties: Ties) -> Tree {
    let order = vec![Order { column: column(AMOUNT), is_descending: true }];
    Rc::new(Node::TopN(TopN {
        input,
        partition: vec![column(USER)],
        order,
        offset: 0.0,
        limit,
        rank: Some((integer(RESULT), ties)),
    }))
}

fn heavy_users(orders: &Stored) -> Tree {
    filter(
        aggregate(orders.scan(vec![]), &[USER], Some((Function::Count, AMOUNT)), false),
        test(RESULT, |count| count > 50),
    )
}

#[track_caller]
fn assert_near(tree: impl Fn(&Stored, &Stored) -> Tree, rows: f64, whole: f64, sampled: f64) {
    for (sample_rows, factor) in [(WHOLE, whole), (SAMPLED, sampled)] {
        let [users, orders] = shop(sample_rows);
        let estimate = count(&tree(&users, &orders)).unwrap();
        assert!(
            (rows / factor..=rows * factor).contains(&estimate.rows),
            "{estimate:?} for {rows}, of {sample_rows}"
        );
    }
}

#[test]
fn a_filter_reads_the_results_of_an_aggregate() {
    assert_near(|_, orders| heavy_users(orders), 10.0, 1.2, 1.5);
}

#[test]
fn a_parameter_is_the_result_of_any_tree() {
    assert_near(
        |_, orders| orders.scan(vec![equals(USER, heavy_users(orders), USER, Binding::List)]),
        1000.0,
        1.2,
        2.0,
    );
    let greatest =
        |orders: &Stored| aggregate(orders.scan(vec![]), &[], Some((Function::Greatest, AMOUNT)), false);
    assert_near(
        |_, orders| orders.scan(vec![equals(AMOUNT, greatest(orders), RESULT, Binding::Value)]),
        20.0,
        1.01,
        2.5,
    );
}

#[test]
fn an_outer_row_has_each_value_as_often_as_its_table_does() {
    let mean = (1000.0 * 100.0 + 3990.0) / 4990.0;
    assert_near(
        |_, orders| orders.scan(vec![equals(USER, orders.scan(vec![]), USER, Binding::OuterRow)]),
        mean,
        1.3,
        1.5,
    );
    assert_near(
        |users, orders| orders.scan(vec![equals(USER, users.scan(vec![]), ID, Binding::OuterRow)]),
        1.25,
        1.3,
        1.5,
    );
}

#[test]
fn a_window_keeps_its_first_rows_with_their_ties() {
    let of_heavy_users = |orders: &Stored| orders.scan(vec![test(USER, |user| user < 10)]);
    for (ties, rows) in [(Ties::Apart, 30.0), (Ties::WithGaps, 40.0), (Ties::Dense, 60.0)] {
        assert_near(|_, orders| largest_of_each_user(of_heavy_users(orders), 3.0, ties), rows, 1.01, 2.2);
    }
    let late = |orders: &Stored| {
        filter(
            largest_of_each_user(of_heavy_users(orders), f64::INFINITY, Ties::Apart),
            test(RESULT, |rank| rank > 40),
        )
    };
    assert_near(|_, orders| late(orders), 600.0, 1.01, 1.4);
}

#[test]
fn a_filter_sees_only_the_rows_that_a_window_keeps() {
    let first = |orders: &Stored| {
        largest_of_each_user(orders.scan(vec![test(USER, |user| user < 500)]), 1.0, Ties::Apart)
    };
    assert_near(|_, orders| filter(first(orders), test(AMOUNT, |amount| amount > 7)), 10.0, 1.01, 1.6);
}

#[test]
fn a_window_gives_each_row_the_aggregate_of_its_partition() {
    let with_greatest = |orders: &Stored| {
        aggregate(
            orders.scan(vec![test(USER, |user| user < 10)]),
            &[USER],
            Some((Function::Greatest, AMOUNT)),
            true,
        )
    };
    assert_near(
        |_, orders| filter(with_greatest(orders), call(&[AMOUNT, RESULT], |row| (row[0] == row[1]).into())),
        20.0,
        1.01,
        4.0,
    );
}

#[test]
fn a_join_stands_on_an_aggregate_and_under_another() {
    let joined =
        |users: &Stored, orders: &Stored| join([(users.scan(vec![]), ID), (heavy_users(orders), USER)]);
    assert_near(|users, orders| aggregate(joined(users, orders), &[REGION], None, false), 8.0, 1.2, 1.5);
}

#[test]
fn columns_of_two_tables_that_determine_each_other_make_few_groups() {
    for sample_rows in [WHOLE, SAMPLED] {
        let [users, orders] = shop(sample_rows);
        let groups = aggregate(
            join([(users.scan(vec![]), ID), (orders.scan(vec![]), USER)]),
            &[REGION, DEPOT],
            None,
            false,
        );
        assert_eq!(estimation().groups(&groups, 64.0).unwrap().rows.round(), 8.0, "{sample_rows}");
    }
}

#[test]
fn a_recursion_of_thousands_of_steps_is_followed_to_its_end() {
    for steps in [1, 7, 40, 3000] {
        let [users, _] = shop(WHOLE);
        let below_the_end = filter(Rc::new(Node::WorkTable(0)), test(ID, move |id| id + 1 < steps));
        let step = Rc::new(Node::Project(Project {
            input: below_the_end,
            outputs: vec![(ID, call(&[ID], |id| id[0] + 1))],
        }));
        let start = users.scan(vec![test(ID, |id| id == 0)]);
        let recursion =
            Rc::new(Node::Recursion(Recursion { id: 0, start, step, columns: vec![ID], table_rows: 0.0 }));
        let rows = count(&recursion).unwrap().rows;
        assert!((rows / steps as f64 - 1.0).abs() < 0.05, "{rows} for {steps}");
    }
}

#[test]
fn unions_and_differences_are_of_distinct_rows() {
    let below = |users: &Stored, end: i64| users.scan(vec![test(ID, move |id| id < end)]);
    let both = |users: &Stored| {
        Rc::new(Node::Append(Append { branches: vec![below(users, 900), below(users, 2000)], parent: None }))
    };
    assert_near(|users, _| both(users), 2900.0, 1.0, 1.2);
    assert_near(|users, _| aggregate(both(users), &[ID], None, false), 2000.0, 1.0, 1.3);
    let [users, _] = shop(WHOLE);
    let difference = Intersection {
        left: below(&users, 2000),
        right: below(&users, 900),
        columns: vec![ID],
        is_difference: true,
    };
    assert_eq!(count(&Rc::new(Node::Intersection(difference))).unwrap().rows, 1100.0);
}

#[test]
fn only_a_barrier_reads_a_hidden_table_and_nothing_above_it_does() {
    let [mut users, _] = shop(WHOLE);
    users.is_hidden = true;
    let shown = users.scan(vec![test(REGION, |region| region == 3)]);
    assert_eq!(count(&shown), Err("hidden"));
    let barrier = Rc::new(Node::Barrier(Barrier { input: shown, columns: vec![ID], conditions: Vec::new() }));
    assert_eq!(count(&filter(barrier.clone(), test(ID, |id| id < 80))).unwrap().rows, 10.0);
    // The role may not read the region, so a condition on it is a guess.
    assert_eq!(count(&filter(barrier.clone(), test(REGION, |region| region == 3))).unwrap().rows, 2.5);
    assert!(count(&aggregate(barrier, &[ID], Some((Function::Count, ID)), false)).is_ok());
    assert_eq!(users.reads.get(), 0);
}

#[test]
fn reads_end_once_the_disk_has_used_up_the_budget() {
    let reads = [0, 100].map(|disk_pages| {
        let [mut users, _] = shop(SAMPLED);
        users.disk_pages = disk_pages;
        // A filter that no sampled row passes is looked up in the table's indexes.
        let branches = (1..=8).map(|absent| users.scan(vec![test(ID, move |id| id == -absent)])).collect();
        count(&Rc::new(Node::Append(Append { branches, parent: None }))).unwrap();
        users.reads.get()
    });
    assert_eq!(reads, [8, 2]);
}
