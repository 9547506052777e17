//! Policies and views: a role gets estimates of the rows that it may see, and learns nothing of the others.
//!
//! Two databases differ only in what is hidden. PostgreSQL's own statistics would tell them apart, so both have
//! the statistics of the same earlier rows, and indexes of the same size.

use pg_test::{Database, Session};

/// `$` is 0 or 1. It changes the values, the skew and the partners of every tenant's rows but the first's.
const ROWS: &str = "
    TRUNCATE members, pets, visits;
    INSERT INTO members VALUES ('guest', 0), ('other', 1 + $);
    INSERT INTO pets SELECT i, i % 10, CASE WHEN i % 10 = 0 THEN i / 10 % 7 ELSE 50 + $ END FROM generate_series(0, 2999) i;
    INSERT INTO visits SELECT i, i % 10, CASE WHEN i % 10 = 0 THEN i % 700 WHEN $ = 0 THEN i % 3000 ELSE 10 END,
                              CASE WHEN i % 10 = 0 THEN i % 700 / 10 % 7 ELSE 90 + $ * (i % 5) END
    FROM generate_series(0, 19999) i";

const SCHEMA: &str = "
    CREATE TABLE members (name text, tenant int);
    CREATE TABLE pets (id int PRIMARY KEY, tenant int, species int);
    CREATE TABLE visits (id int PRIMARY KEY, tenant int, pet_id int, ward int);
    CREATE INDEX ON visits (pet_id) WITH (deduplicate_items = off); CREATE INDEX ON visits (ward) WITH (deduplicate_items = off);
    CREATE INDEX ON members (name); CREATE ROLE guest LOGIN";

fn guest(rights: &str, variant: u32, sample_rows: u32) -> Session {
    let database = Database::new();
    let mut admin = database.connect();
    admin.run(&format!("{SCHEMA}; {}; ANALYZE; {rights}", ROWS.replace('$', "0")));
    admin.run(&format!(
        "{}; REINDEX TABLE visits; SELECT pg_stat_force_next_flush()",
        ROWS.replace('$', &variant.to_string())
    ));
    admin.run(&format!("SET cardest.sample_rows = {sample_rows}; SELECT cardest_analyze()"));
    let mut guest = database.connect_as("guest");
    guest.run("SET app.tenant = 0");
    guest
}

/// All that the role is told, at two efforts.
fn told(session: &mut Session, query: &str) -> String {
    let ask = |effort| {
        session.run(&format!("SET cardest.effort = {effort}"));
        session.text(&format!("SELECT * FROM cardest_explain($q${query}$q$); SELECT * FROM cardest_estimate($q${query}$q$); EXPLAIN {query}"))
    };
    [1, 10].map(ask).join("\n")
}

/// `probe` has `#` for a value, which is tried with one that only hidden rows have and with one that no row has.
fn assert_estimated_blindly(rights: &str, estimated: &[&str], probes: &[&str]) {
    let [mut first, mut second] = [0, 1].map(|variant| guest(rights, variant, 100_000));
    let probing = |value: &'static str| probes.iter().map(move |probe| probe.replace('#', value));
    for query in estimated.iter().map(|query| query.to_string()).chain(probing("50")).chain(probing("90")) {
        assert_eq!(told(&mut first, &query), told(&mut second, &query), "{query}");
    }
    let mut sampled = guest(rights, 0, 8000);
    sampled.run("SET cardest.effort = 10");
    for query in estimated {
        first.assert_estimate_near(query, 1.1);
        sampled.assert_estimate_near(query, 1.6);
        assert!(pg_test::q_error(first.stock_estimate(query), first.count(query)) > 3.0, "{query}");
    }
    // Stock's rows differ, since its statistics have the hidden value.
    let ours = |query: String| {
        format!("SELECT * FROM cardest_estimate($q${query}$q$) WHERE method !~ 'stock|guessed'")
    };
    for (hidden, absent) in probing("90").zip(probing("97")) {
        assert_eq!(first.text(&ours(hidden)), first.text(&ours(absent)));
    }
}

fn policies(condition: &str) -> String {
    format!(
        "GRANT SELECT ON members, pets, visits TO guest;
         ALTER TABLE pets ENABLE ROW LEVEL SECURITY; CREATE POLICY own ON pets USING ({condition});
         ALTER TABLE visits ENABLE ROW LEVEL SECURITY; CREATE POLICY own ON visits USING ({condition})"
    )
}

const JOINS: [&str; 3] = [
    "SELECT FROM visits WHERE ward = 3 AND pet_id < 700",
    "SELECT FROM pets p JOIN visits v ON pet_id = p.id WHERE species = 3 AND ward = 3",
    "SELECT FROM pets p LEFT JOIN visits v ON pet_id = p.id WHERE p.id < 700 AND species < 7",
];
const PROBES: [&str; 6] = [
    "SELECT FROM visits WHERE ward = #",
    "SELECT FROM visits WHERE ward = # ORDER BY id LIMIT 3",
    "SELECT FROM pets p JOIN visits v ON pet_id = p.id WHERE species + 40 = # OR ward = #",
    "SELECT FROM visits JOIN (VALUES (#), (1)) v (w) ON ward = w",
    "SELECT FROM pets WHERE id IN (SELECT pet_id FROM visits WHERE ward <> # GROUP BY 1 HAVING count(*) > 1)",
    "SELECT FROM pets WHERE species < (SELECT max(ward) FROM visits WHERE ward <= #)",
];

#[test]
fn a_policy_on_a_setting() {
    assert_estimated_blindly(&policies("tenant = current_setting('app.tenant')::int"), &JOINS, &PROBES);
}

#[test]
fn a_policy_with_subqueries() {
    for condition in [
        "tenant = (SELECT current_setting('app.tenant')::int)",
        "tenant IN (SELECT tenant FROM members WHERE name = 'guest')",
        "tenant = ANY ((SELECT array_agg(tenant) FROM members WHERE name = 'guest')::int[])",
        "tenant = (SELECT tenant FROM members WHERE name = 'guest' LIMIT 1)",
    ] {
        assert_estimated_blindly(&policies(condition), &JOINS, &PROBES);
    }
}

#[test]
fn a_policy_whose_subquery_chooses_by_an_order_leaves_the_table_to_postgresql() {
    for choice in [
        "(SELECT tenant FROM members ORDER BY length(name), tenant LIMIT 1)",
        "(ARRAY(SELECT tenant FROM members ORDER BY tenant DESC))[2]",
        "(SELECT array_agg(tenant ORDER BY tenant DESC) FROM members)[2]",
    ] {
        guest(&policies(&format!("tenant = {choice}")), 0, 100_000).assert_estimate_is_stock(JOINS[0]);
    }
}

#[test]
fn a_policy_that_cannot_be_run_leaves_the_table_to_postgresql() {
    let function =
        "CREATE FUNCTION mine(t int) RETURNS bool STABLE LANGUAGE plpgsql AS 'BEGIN RETURN t = 0; END'";
    let rights = format!("{function}; {}", policies("mine(tenant)"));
    assert_estimated_blindly(&rights, &[], &PROBES);
    guest(&rights, 0, 100_000).assert_estimate_is_stock(JOINS[1]);
}

#[test]
fn a_view_that_is_all_the_role_may_read() {
    for options in ["", "WITH (security_barrier)"] {
        let rights = format!(
            "CREATE VIEW stays {options} AS SELECT v.id, pet_id, species, ward FROM pets p JOIN visits v ON pet_id = p.id
             WHERE p.tenant = 0 AND v.tenant = current_setting('app.tenant')::int; GRANT SELECT ON stays TO guest"
        );
        let probes = [
            "SELECT FROM stays WHERE ward = #",
            "SELECT FROM stays WHERE species + 40 = #",
            "SELECT FROM stays WHERE 1 / (ward - #) > 0",
            "SELECT FROM stays WHERE pet_id = 10 AND ward <> # ORDER BY id LIMIT 5",
            "SELECT FROM stays JOIN (VALUES (#), (1)) v (w) ON ward = w",
            "SELECT ward FROM stays WHERE ward <= # GROUP BY 1",
        ];
        assert_estimated_blindly(&rights, &["SELECT FROM stays WHERE species = 3 AND ward = 3"], &probes);
    }
}

#[test]
fn a_view_that_holds_subqueries_and_outer_joins() {
    let ours = "v.tenant = (SELECT tenant FROM members WHERE name = 'guest')";
    for body in [
format!("FROM pets p JOIN visits v ON pet_id = p.id WHERE p.tenant = 0 AND {ours}"),
"FROM pets p JOIN visits v ON pet_id = p.id WHERE p.tenant IN (SELECT tenant FROM members WHERE name = 'guest') AND v.tenant = 0".into(),
"FROM pets p JOIN visits v ON pet_id = p.id WHERE p.tenant = 0 AND v.tenant = 0 AND NOT EXISTS (SELECT FROM members m WHERE m.tenant = p.species AND name = 'guest')".into(),
"FROM (SELECT * FROM pets WHERE tenant = 0 OFFSET 0) p JOIN visits v ON pet_id = p.id LEFT JOIN members m ON m.tenant = v.tenant AND name = 'guest' WHERE v.tenant = 0".into(),
] {
let rights = format!("CREATE VIEW stays AS SELECT v.id, pet_id, species, ward {body}; GRANT SELECT ON stays TO guest");
let probes = ["SELECT FROM stays WHERE ward = #", "SELECT ward FROM stays WHERE ward <= # GROUP BY 1"];
assert_estimated_blindly(&rights, &[], &probes);
let mut guest = guest(&rights, 0, 100_000);
guest.run("SET cardest.effort = 10");
guest.assert_estimate_near("SELECT FROM stays WHERE species = 3 AND ward = 3", 1.1);
}
}

#[test]
fn a_revoked_membership_counts_at_once() {
    let database = Database::new();
    let mut admin = database.connect();
    admin.run(
        "CREATE ROLE ann LOGIN; CREATE TABLE members (name name, team int, PRIMARY KEY (name, team));
         INSERT INTO members SELECT 'u' || i, i % 20 FROM generate_series(1, 500) i;
         INSERT INTO members VALUES ('ann', 1), ('ann', 2);
         CREATE TABLE docs AS SELECT i % 20 AS team, 'topic' || i % 7 AS topic FROM generate_series(1, 40000) i;
         CREATE VIEW own_docs WITH (security_barrier) AS
             SELECT docs.* FROM docs JOIN members USING (team) WHERE name = current_user;
         GRANT SELECT ON own_docs TO ann; ANALYZE; SELECT pg_stat_force_next_flush()",
    );
    admin.run("SELECT cardest_analyze(); DELETE FROM members WHERE name = 'ann' AND team = 2");
    admin.run("INSERT INTO docs SELECT 2, 'layoffs' FROM generate_series(1, 777); SELECT pg_stat_force_next_flush()");
    admin.run("SELECT cardest_analyze('docs')");
    let mut ann = database.connect_as("ann");
    let about = |topic: &str| format!("SELECT * FROM own_docs WHERE topic = '{topic}'");
    assert_eq!(ann.estimate(&about("layoffs")), ann.estimate(&about("mergers")));
    ann.assert_estimate_near(&about("topic1"), 1.1);
}

#[test]
fn a_visible_row_has_no_weight_from_the_hidden_rows_of_its_key() {
    let database = Database::new();
    database.connect().run(
        "CREATE ROLE shop LOGIN; CREATE TABLE products (id int PRIMARY KEY);
         INSERT INTO products SELECT generate_series(1, 30000);
         CREATE TABLE sales AS SELECT 'shop'::name AS seller, i AS product FROM generate_series(1, 600) i;
         INSERT INTO sales SELECT 'other', i FROM generate_series(2, 600, 2) i, generate_series(1, 100);
         INSERT INTO sales SELECT 'other', 601 + i % 29000 FROM generate_series(1, 70000) i;
         ALTER TABLE sales ADD FOREIGN KEY (product) REFERENCES products, ENABLE ROW LEVEL SECURITY;
         CREATE POLICY own ON sales USING (seller = current_user); GRANT SELECT ON sales TO shop;
         ANALYZE; SET cardest.sample_rows = 10000; SELECT cardest_analyze()",
    );
    let largest = "SELECT max(rows) FROM generate_series(1, 600) i,
                   cardest_estimate('SELECT * FROM sales WHERE product = ' || i) WHERE method !~ '^stock' GROUP BY i % 2";
    let by_hidden_sales = database.connect_as("shop").rows(largest);
    assert_eq!(by_hidden_sales.first(), by_hidden_sales.last());
}

#[test]
fn visible_rows_that_are_read_through_an_index_are_no_regular_pattern() {
    let database = Database::new();
    database.connect().run(
        "CREATE ROLE guest LOGIN;
         CREATE TABLE visits AS SELECT i % 50 AS tenant, i / 50 % 8 AS ward FROM generate_series(0, 199999) i;
         CREATE INDEX ON visits (tenant); ALTER TABLE visits ENABLE ROW LEVEL SECURITY;
         CREATE POLICY own ON visits USING (tenant = 17); GRANT SELECT ON visits TO guest;
         ANALYZE; SET cardest.sample_rows = 10000; SELECT cardest_analyze()",
    );
    let mut guest = database.connect_as("guest");
    for ward in 0..8 {
        guest.assert_estimate_near(
            &format!("SELECT FROM visits WHERE ward = {ward} AND ward + 1 = {ward} + 1"),
            1.2,
        );
    }
}
