//! TPC-H's data and queries, from the tpchgen crate.

use std::fmt::{Display, Write as _};
use std::io::{BufWriter, Write};

use pg_test::Session;
use tpchgen::generators::{
    CustomerGenerator, LineItemGenerator, NationGenerator, OrderGenerator, PartGenerator, PartSuppGenerator,
    RegionGenerator, SupplierGenerator,
};

use crate::Result;
use crate::testbed::Testbed;

/// Each query's validation parameters from the specification, and the rows that it is limited to.
const PARAMETERS: [(&str, Option<u32>); 22] = [
    ("90", None),
    ("15,BRASS,EUROPE", Some(100)),
    ("BUILDING,1995-03-15", Some(10)),
    ("1993-07-01", None),
    ("ASIA,1994-01-01", None),
    ("1994-01-01,0.06,24", None),
    ("FRANCE,GERMANY", None),
    ("BRAZIL,AMERICA,ECONOMY ANODIZED STEEL", None),
    ("green", None),
    ("1993-10-01", Some(20)),
    ("GERMANY,0.0001 / :scale", None),
    ("MAIL,SHIP,1994-01-01", None),
    ("special,requests", None),
    ("1995-09-01", None),
    ("1996-01-01", None),
    ("Brand#45,MEDIUM POLISHED,49,14,23,45,19,3,36,9", None),
    ("Brand#23,MED BOX", None),
    ("300", Some(100)),
    ("Brand#12,Brand#23,Brand#34,1,10,20", None),
    ("forest,1994-01-01,CANADA", None),
    ("SAUDI ARABIA", Some(100)),
    ("13,31,23,29,30,18,17", None),
];

/// Where a planner may bet on an index that gives the order, and lose if matches come late or never.
pub const LIMIT_QUERIES: [&str; 6] = [
    "SELECT * FROM orders WHERE o_orderpriority = '1-URGENT' ORDER BY o_orderdate DESC LIMIT 10",
    "SELECT * FROM orders WHERE o_orderstatus = 'O' AND o_totalprice > 400000 ORDER BY o_orderdate LIMIT 10",
    "SELECT * FROM lineitem WHERE l_shipdate < date '1992-02-01' AND l_receiptdate < date '1992-02-01'
     ORDER BY l_orderkey LIMIT 20",
    "SELECT * FROM orders JOIN customer ON c_custkey = o_custkey JOIN nation ON n_nationkey = c_nationkey
     WHERE n_name = 'JAPAN' AND c_phone LIKE '22-%' ORDER BY o_orderdate DESC LIMIT 10",
    "SELECT * FROM orders JOIN lineitem ON l_orderkey = o_orderkey
     WHERE l_returnflag = 'R' AND l_shipdate > date '1995-05-01' ORDER BY o_orderdate LIMIT 100",
    "SELECT * FROM part JOIN lineitem ON l_partkey = p_partkey
     WHERE p_mfgr = 'Manufacturer#1' AND p_brand = 'Brand#13' AND l_quantity = 50 ORDER BY p_partkey LIMIT 50",
];

pub fn load(scale: f64) -> Testbed {
    let (tables, keys) = include_str!("tpch.sql").split_once("-- after loading").expect("two halves");
    Testbed::new(|database| {
        let mut session = database.connect_unloaded();
        session.run(tables);
        copy_tables(&mut session, scale).unwrap_or_else(|error| panic!("could not load TPC-H: {error:?}"));
        session.run(keys);
        for number in 1..=22 {
            statements(number, scale)
                .iter()
                .filter(|s| s.starts_with("create"))
                .for_each(|view| session.run(view));
        }
    })
}

/// Q1 to Q22.
pub fn queries(scale: f64) -> Vec<String> {
    let query = |number| {
        let select = statements(number, scale).into_iter().find(|statement| statement.starts_with("select"));
        let limit = PARAMETERS[number - 1].1.map(|rows| format!(" limit {rows}")).unwrap_or_default();
        select.expect("a SELECT in every query") + &limit
    };
    (1..=22).map(query).collect()
}

/// One query's statements in PostgreSQL's dialect. Q15 has a view besides its SELECT.
fn statements(number: usize, scale: f64) -> Vec<String> {
    let template = tpchgen::q_and_a::queries::query(number as i32).expect("22 queries");
    let mut text = template.replace("day (3)", "day").replace("revenue:s", "revenue");
    let parameters: Vec<_> = PARAMETERS[number - 1].0.split(',').collect();
    // Backwards, so that :10 is not taken for :1.
    for (index, value) in parameters.iter().enumerate().rev() {
        text = text.replace(&format!(":{}", index + 1), value);
    }
    text.replace(":scale", &scale.to_string())
        .split(';')
        .map(|statement| statement.trim().to_owned())
        .collect()
}

fn copy_tables(session: &mut Session, scale: f64) -> Result<()> {
    copy(session, "region", RegionGenerator::new(scale, 1, 1).iter())?;
    copy(session, "nation", NationGenerator::new(scale, 1, 1).iter())?;
    copy(session, "supplier", SupplierGenerator::new(scale, 1, 1).iter())?;
    copy(session, "customer", CustomerGenerator::new(scale, 1, 1).iter())?;
    copy(session, "part", PartGenerator::new(scale, 1, 1).iter())?;
    copy(session, "partsupp", PartSuppGenerator::new(scale, 1, 1).iter())?;
    copy(session, "orders", OrderGenerator::new(scale, 1, 1).iter())?;
    copy(session, "lineitem", LineItemGenerator::new(scale, 1, 1).iter())
}

fn copy(session: &mut Session, table: &str, rows: impl Iterator<Item = impl Display>) -> Result<()> {
    let mut copy = session.client.copy_in(&format!("COPY {table} FROM STDIN (DELIMITER '|')"))?;
    let mut writer = BufWriter::with_capacity(1 << 16, &mut copy);
    let mut line = String::new();
    for row in rows {
        line.clear();
        write!(line, "{row}")?;
        writeln!(writer, "{}", line.trim_end_matches('|'))?;
    }
    writer.flush()?;
    drop(writer);
    copy.finish()?;
    Ok(())
}

#[cfg(test)]
mod tests {
    #[test]
    fn every_parameter_is_filled_in() {
        let queries = super::queries(0.3);
        assert!(queries.iter().all(|text| !text.contains(':') && !text.contains(';')));
        assert!(queries[15].contains("(49, 14, 23, 45, 19, 3, 36, 9)"));
    }
}
