//! Random queries over schema.sql whose results do not depend on the plan.

use std::rc::Rc;

use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

const TABLES: [&str; 12] = [
    "parent",
    "parent",
    "parent",
    "child",
    "child",
    "child",
    "unindexed",
    "unindexed",
    "partitioned",
    "filtered",
    "unanalyzed",
    "empty",
];
const COLUMNS: &str = "id, key, wide_key, label, amount, day, flag";

/// `@` stands for a relation, `~` for another, and `#` for a number up to 200.
const FILTERS: [&str; 18] = [
    "@.key < #",
    "@.key = #",
    "@.id >= #",
    "@.key IN (1, 3, #, NULL)",
    "@.key NOT IN (1, #)",
    "@.wide_key BETWEEN 20 AND # + 20",
    "@.label LIKE 'v1%'",
    "@.label > 'v#'",
    "upper(@.label) <> 'V#'",
    "@.amount <= # / 20.0",
    "@.day < date '2024-01-01' + #",
    "@.flag",
    "@.flag IS NOT TRUE",
    "@.key IS NULL",
    "@.wide_key IS NOT NULL",
    "@.key < @.id",
    "coalesce(@.key, 0) % 3 = 1",
    "CASE WHEN @.key <> 1 THEN # / (@.key - 1) ELSE 0 END < 2",
];
const JOINS: [&str; 10] = [
    "@.key = ~.id",
    "@.key = ~.id",
    "@.id = ~.key",
    "@.id = ~.key",
    "@.id = ~.id",
    "@.key = ~.key",
    "@.wide_key = ~.id",
    "@.label = ~.label",
    "@.key = ~.key AND @.label = ~.label",
    "@.id = ~.key AND @.amount < ~.amount",
];

/// `$` stands for a table, and `*` for the columns.
const DERIVED_TABLES: [&str; 5] = [
    "(SELECT * FROM $ JOIN (VALUES (1), (#), (NULL)) listed (k) ON key = k)",
    "(SELECT * FROM $ JOIN generate_series(1, #, 3) k ON id = k)",
    "(SELECT * FROM (SELECT *, rank() OVER (PARTITION BY key ORDER BY id) AS n FROM $) ranked WHERE n <= 2)",
    "(SELECT * FROM unnest(ARRAY[1, #]) k, LATERAL (SELECT * FROM $ WHERE key = k ORDER BY 1, 2, 3, 4, 5, 6, 7 LIMIT 3) top)",
    "(WITH RECURSIVE up (k) AS (SELECT # UNION SELECT key FROM up JOIN parent ON id = k) SELECT * FROM $ JOIN up ON key = k)",
];

/// The relations of rights.sql that hide rows from the role `reader`.
const PROTECTED_TABLES: [&str; 4] = ["guarded", "revealed", "barrier", "invoked_barrier"];

/// These call the code of user_code.sql.
const USER_FILTERS: [&str; 11] = [
    "same(@.key) < #",
    "same(@.key) = #",
    "@.key + same(@.id) > #",
    "is_short(@.label)",
    "length(@.wide_key) = 2",
    "@.key::parity = 'odd'",
    "@.id::checked > #",
    "@.key <<< #",
    "@.key === #",
    "@.key ==? #",
    "@.key === ANY (ARRAY[1, 3, #])",
];
const USER_JOINS: [&str; 6] = [
    "@.key === ~.id",
    "@.id === ~.key",
    "same(@.key) = ~.id",
    "@.key::checked = ~.id",
    "@.id = ~.key AND @.key <<< ~.id",
    "@.key = ~.id AND @.id::parity = ~.key::parity",
];
const USER_GROUPS: [&str; 2] = ["same(@.key)", "@.key::checked::int"];

/// What queries are made of.
pub struct Vocabulary {
    tables: Vec<&'static str>,
    filters: Vec<&'static str>,
    joins: Vec<&'static str>,
    groups: Vec<&'static str>,
}

impl Vocabulary {
    pub fn plain() -> Self {
        Self { tables: TABLES.into(), filters: FILTERS.into(), joins: JOINS.into(), groups: vec!["@.key"] }
    }

    pub fn with_protected_tables() -> Self {
        Self { tables: [&TABLES[..], &PROTECTED_TABLES].concat(), ..Self::plain() }
    }

    pub fn with_user_code() -> Self {
        let mut words = Self::plain();
        words.tables.push("computed");
        words.filters.extend(USER_FILTERS);
        words.joins.extend(USER_JOINS);
        words.groups.extend(USER_GROUPS);
        words
    }
}

pub struct Generator {
    words: Rc<Vocabulary>,
    rng: SmallRng,
    aliases: u32,
}

impl Generator {
    pub fn new(seed: u64, words: Vocabulary) -> Self {
        Self { words: words.into(), rng: SmallRng::seed_from_u64(seed), aliases: 0 }
    }

    pub fn query(&mut self) -> String {
        self.select(2)
    }

    /// Every query has the tables' columns, so it can stand wherever a table can.
    fn select(&mut self, depth: u32) -> String {
        if depth > 0 && self.rng.random_bool(0.1) {
            let operator = self.pick(&["UNION", "UNION ALL", "INTERSECT", "EXCEPT"]);
            return format!("({}) {operator} ({})", self.select(depth - 1), self.select(depth - 1));
        }
        let (from, relations) = self.joined_relations(depth);
        let conditions: Vec<_> =
            (0..self.rng.random_range(1..=2)).map(|_| self.condition(&relations, depth)).collect();
        let body = format!("FROM {from} WHERE {}", conditions.join(" AND "));
        let [a, b] = [(); 2].map(|()| self.pick(&relations));
        let columns = format!("{a}.id, {b}.key, {a}.wide_key, {b}.label, {a}.amount, {b}.day, {a}.flag");
        let group = self.pick(&self.words.clone().groups).replace('@', &b);
        match self.rng.random_range(0..10) {
            0 => format!("SELECT DISTINCT {columns} {body}"),
            1 => format!("SELECT {columns} {body} ORDER BY 1, 2, 3, 4, 5, 6, 7 LIMIT 40"),
            2 | 3 => format!(
                "SELECT count(*)::int AS id, {group} AS key, max({a}.wide_key) AS wide_key, min({a}.label) AS label, \
                 sum({a}.amount) AS amount, max({b}.day) AS day, {a}.flag {body} GROUP BY {group}, {a}.flag"
            ),
            4 if self.rng.random_bool(0.5) => format!(
                "SELECT count(*)::int AS id, {b}.key, max({a}.wide_key) AS wide_key, {b}.label, sum({a}.amount) AS amount, \
                 min({b}.day) AS day, true AS flag {body} GROUP BY {} HAVING count(*) > 1",
                self.pick(&["@.key, @.label", "ROLLUP (@.key, @.label)"]).replace('@', &b)
            ),
            _ => format!("SELECT {columns} {body}"),
        }
    }

    fn joined_relations(&mut self, depth: u32) -> (String, Vec<String>) {
        let (mut from, first) = self.relation(depth);
        let mut relations = vec![first];
        for _ in 0..self.rng.random_range(0..=depth + 2) {
            let (source, alias) = self.relation(depth);
            let kind = self.pick(&["", "", "", "", "", "LEFT", "LEFT", "RIGHT", "FULL"]);
            let mut on = self.join_clause(&alias, &relations);
            match self.rng.random_range(0..8) {
                0 => on += &format!(" AND {}", self.join_clause(&alias, &relations)),
                1 => on += &format!(" AND {}", self.filter(&alias, &relations)),
                _ => {}
            }
            from += &format!(" {kind} JOIN {source} ON {on}");
            relations.push(alias);
        }
        (from, relations)
    }

    /// An item of FROM, and its alias.
    fn relation(&mut self, depth: u32) -> (String, String) {
        self.aliases += 1;
        let alias = format!("r{}", self.aliases);
        let source = match self.rng.random_range(0..16) {
            0 if depth > 0 => format!("({})", self.select(depth - 1)),
            1 if depth > 0 => {
                format!("(WITH w AS MATERIALIZED ({}) SELECT {COLUMNS} FROM w)", self.select(depth - 1))
            }
            2 => format!("(TABLE {} UNION ALL TABLE {})", self.table(), self.table()),
            3 => self
                .fill(&DERIVED_TABLES, "", &[String::new()])
                .replace('$', self.table())
                .replace('*', COLUMNS),
            _ => self.table().to_owned(),
        };
        (format!("{source} {alias}"), alias)
    }

    fn condition(&mut self, relations: &[String], depth: u32) -> String {
        let subject = self.pick(relations);
        match self.rng.random_range(0..12) {
            0..=3 if depth > 0 => {
                let (source, inner) = self.relation(depth - 1);
                let filter = self.filter(&inner, relations);
                let subquery = format!("SELECT {inner}.key FROM {source} WHERE {filter}");
                let correlated = format!("{subquery} AND {}", self.join_clause(&inner, relations));
                match self.rng.random_range(0..8) {
                    0 => format!("EXISTS ({correlated})"),
                    1 => format!("NOT EXISTS ({correlated})"),
                    2 => format!("{subject}.id IN ({subquery})"),
                    3 => format!("{subject}.id NOT IN ({subquery} AND {inner}.key > 0)"),
                    4 => format!("{subject}.id = ANY (ARRAY({subquery}))"),
                    5 => format!("({subject}.flag OR {subject}.key IN ({subquery}))"),
                    6 => format!("{subject}.key <= (SELECT max(key) FROM ({subquery}) keys)"),
                    _ => format!("{subject}.key < (SELECT avg(key) FROM ({subquery}) keys)"),
                }
            }
            4 | 5 => {
                let other = self.pick(relations);
                format!("({} OR {})", self.filter(&subject, relations), self.filter(&other, relations))
            }
            6 => format!("NOT ({})", self.filter(&subject, relations)),
            _ => self.filter(&subject, relations),
        }
    }

    fn table(&mut self) -> &'static str {
        self.pick(&self.words.clone().tables)
    }

    fn filter(&mut self, subject: &str, others: &[String]) -> String {
        self.fill(&self.words.clone().filters, subject, others)
    }

    fn join_clause(&mut self, subject: &str, others: &[String]) -> String {
        self.fill(&self.words.clone().joins, subject, others)
    }

    fn fill(&mut self, patterns: &[&str], subject: &str, others: &[String]) -> String {
        let number = self.rng.random_range(1..=200).to_string();
        self.pick(patterns).replace('@', subject).replace('~', &self.pick(others)).replace('#', &number)
    }

    fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices.choose(&mut self.rng).unwrap().clone()
    }
}
