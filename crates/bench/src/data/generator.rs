//! Seeded join queries over a database's foreign keys, with their true row counts.
//!
//! A query is grown around one row of its result, which supplies the filters' constants. So no query is
//! empty, and constants are as skewed and correlated as the data.

use std::collections::HashMap;
use std::ops::RangeInclusive;

use pg_test::Session;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use super::Workload;
use crate::testbed::Testbed;

/// One direction of a foreign key.
struct Edge {
    table: String,
    column: String,
    other_table: String,
    other_column: String,
}

struct FilterColumn {
    name: String,
    is_ordered: bool,
}

/// One table of a query. All but the first join an earlier one, so they form a tree.
struct Relation {
    table: String,
    /// The row's `ctid`.
    witness: String,
    /// Indexes of the earlier relation and of the edge from it.
    parent: Option<(usize, usize)>,
    filters: Vec<String>,
}

pub struct Generator {
    session: Session,
    rng: SmallRng,
    tables: Vec<String>,
    edges: Vec<Edge>,
    filter_columns: HashMap<String, Vec<FilterColumn>>,
}

const FOREIGN_KEYS: &str = "
    SELECT conrelid::regclass, a.attname, confrelid::regclass, b.attname FROM pg_constraint
    JOIN pg_attribute a ON (a.attrelid, a.attnum) = (conrelid, conkey[1])
    JOIN pg_attribute b ON (b.attrelid, b.attnum) = (confrelid, confkey[1])
    WHERE contype = 'f' AND connamespace = 'public'::regnamespace ORDER BY conname";

/// Names, which are unique, would make every query about a single row.
const FILTER_COLUMNS: &str = "
    SELECT attrelid::regclass, attname, typcategory IN ('N', 'D')
    FROM pg_attribute JOIN pg_type t ON t.oid = atttypid JOIN pg_stat_user_tables ON relid = attrelid
    WHERE schemaname = 'public' AND attnum > 0 AND attname <> 'name'
      AND NOT EXISTS (SELECT FROM pg_constraint WHERE conrelid = attrelid AND attnum = ANY (conkey))
    ORDER BY attnum";

impl Generator {
    pub fn new(testbed: &Testbed) -> Self {
        let mut session = testbed.stock();
        // The counting queries are misestimated too, and a nested loop over a subtree takes for ever.
        session.run("SET work_mem = '256MB'; SET enable_nestloop = off");
        let mut edges = Vec::new();
        for key in session.rows(FOREIGN_KEYS) {
            for order in [[0, 1, 2, 3], [2, 3, 0, 1]] {
                let [table, column, other_table, other_column] = order.map(|field| key[field].clone());
                edges.push(Edge { table, column, other_table, other_column });
            }
        }
        let mut filter_columns = HashMap::<_, Vec<_>>::new();
        for column in session.rows(FILTER_COLUMNS) {
            let found = FilterColumn { name: column[1].clone(), is_ordered: column[2] == "t" };
            filter_columns.entry(column[0].clone()).or_default().push(found);
        }
        Self { session, rng: SmallRng::seed_from_u64(1), tables: testbed.tables(), edges, filter_columns }
    }

    pub fn workload(&mut self, name: &str, tables: RangeInclusive<usize>, queries: usize) -> Workload {
        let (queries, true_rows) = tables
            .cycle()
            .take(queries)
            .map(|size| {
                let relations = (0..100).find_map(|_| self.grow(size)).expect("tables that join");
                let count =
                    format!("SELECT sum(ways)::float8 FROM ({}) counted", self.ways_query(&relations, 0));
                (self.join_query(&relations), self.session.value::<f64>(&count))
            })
            .unzip();
        Workload { name: name.to_owned(), queries, true_rows, published: Vec::new() }
    }

    /// None if the first row joins too little, as a supplier without products does.
    fn grow(&mut self, size: usize) -> Option<Vec<Relation>> {
        let table = self.tables.choose(&mut self.rng).expect("a table").clone();
        let witness = self.random_row(&table, "true")?;
        let mut relations = vec![Relation { table, witness, parent: None, filters: Vec::new() }];
        let mut attempts = 0..100 * size;
        while relations.len() < size {
            attempts.next()?;
            let (parent, edge) =
                (self.rng.random_range(0..relations.len()), self.rng.random_range(0..self.edges.len()));
            let Edge { table, column, other_table, other_column } = &self.edges[edge];
            let from = &relations[parent];
            // Edges come in pairs. Going back the way we came makes a self-join, which should be the exception.
            let is_repeat = from.parent.is_some_and(|(_, arrival)| arrival ^ 1 == edge)
                || relations.iter().any(|relation| relation.parent == Some((parent, edge)));
            if *table != from.table || (is_repeat && self.rng.random_bool(0.95)) {
                continue;
            }
            let joins =
                format!("{other_column} = (SELECT {column} FROM {table} WHERE ctid = '{}')", from.witness);
            let table = other_table.clone();
            if let Some(witness) = self.random_row(&table, &joins) {
                relations.push(Relation {
                    table,
                    witness,
                    parent: Some((parent, edge)),
                    filters: Vec::new(),
                });
            }
        }
        for _ in 0..self.rng.random_range(2..=3 + size / 2) {
            let relation = self.rng.random_range(0..size);
            self.add_filter(&mut relations[relation], relation);
        }
        Some(relations)
    }

    fn random_row(&mut self, table: &str, condition: &str) -> Option<String> {
        let seed: i64 = self.rng.random_range(1..i64::MAX);
        let pick = format!(
            "SELECT ctid FROM {table} WHERE {condition} ORDER BY hashtidextended(ctid, {seed}) LIMIT 1"
        );
        self.session.rows(&pick).concat().pop()
    }

    fn add_filter(&mut self, relation: &mut Relation, number: usize) {
        let column = self.filter_columns[&relation.table].choose(&mut self.rng).expect("a column to filter");
        let subject = format!("t{number}.{} ", column.name);
        if relation.filters.iter().any(|filter| filter.starts_with(&subject)) {
            return;
        }
        let (table, witness) = (&relation.table, &relation.witness);
        let value = self
            .session
            .text(&format!("SELECT quote_literal({}) FROM {table} WHERE ctid = '{witness}'", column.name));
        let operators: &[_] = if column.is_ordered { &["<=", ">=", "<=", ">=", "="] } else { &["="] };
        relation
            .filters
            .push(format!("{subject}{} {value}", operators.choose(&mut self.rng).expect("an operator")));
    }

    fn join_query(&self, relations: &[Relation]) -> String {
        let (mut tables, mut conditions) = (Vec::new(), Vec::new());
        for (number, relation) in relations.iter().enumerate() {
            tables.push(format!("{} t{number}", relation.table));
            if let Some((parent, edge)) = relation.parent {
                let Edge { column, other_column, .. } = &self.edges[edge];
                conditions.push(format!("t{parent}.{column} = t{number}.{other_column}"));
            }
            conditions.extend(relation.filters.iter().cloned());
        }
        format!("SELECT * FROM {} WHERE {}", tables.join(", "), conditions.join(" AND "))
    }

    /// For each key that joins a relation to its parent, the `ways` to complete the subtree from there.
    /// That counts joins of any size in time linear in their tables.
    fn ways_query(&self, relations: &[Relation], number: usize) -> String {
        let relation = &relations[number];
        let (mut ways, mut joins) = ("1::float8".to_owned(), String::new());
        for (child, Relation { parent, .. }) in relations.iter().enumerate() {
            if let Some((_, edge)) = parent.filter(|(parent, _)| *parent == number) {
                let (subtree, column) = (self.ways_query(relations, child), &self.edges[edge].column);
                ways += &format!(" * s{child}.ways");
                joins += &format!(" JOIN ({subtree}) s{child} ON s{child}.key = t{number}.{column}");
            }
        }
        let key = relation.parent.map_or("0", |(_, edge)| &self.edges[edge].other_column);
        let filters: String = relation.filters.iter().map(|filter| format!(" AND {filter}")).collect();
        let table = &relation.table;
        format!(
            "SELECT {key} AS key, sum({ways}) AS ways FROM {table} t{number}{joins} WHERE true{filters} GROUP BY 1"
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn true_rows_are_what_the_queries_return() {
        let testbed = crate::data::shop(0.01);
        let workload = Generator::new(&testbed).workload("test", 1..=5, 25);
        let mut session = testbed.stock();
        let small = workload.queries.iter().zip(&workload.true_rows).filter(|(_, rows)| **rows < 1e6);
        assert!(small.clone().count() >= 20);
        for (query, &rows) in small {
            assert!(rows >= 1.0);
            assert_eq!(session.count(query), rows, "{query}");
        }
        assert_eq!(Generator::new(&testbed).workload("again", 1..=5, 25).queries, workload.queries);
    }
}
