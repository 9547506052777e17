//! The files of decoded synopses are only a cache: no damage to them changes an estimate.

mod upkeep;

use pg_test::{Database, Session};
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;
use upkeep::*;

const QUERY: &str = "SELECT FROM t WHERE a < 10 AND b < 10 AND list @> '{3}'";

fn analyzed(database: &Database) -> Session {
    let mut session = database.connect();
    session.run(
        "CREATE TABLE t AS SELECT i % 50 AS a, i % 50 AS b, ARRAY[i % 50, i % 1000] AS list
         FROM generate_series(1, 20000) i;
         ANALYZE t; SELECT cardest_analyze(); SET cardest.effort = 10",
    );
    session
}

fn open(path: &Path) -> File {
    File::options().write(true).open(path).unwrap()
}

fn length(path: &Path) -> u64 {
    fs::metadata(path).unwrap().len()
}

#[test]
fn damage_to_files_changes_no_estimate_whether_they_are_mapped_or_not() {
    let database = Database::new();
    let mut session = analyzed(&database);
    let damages: [fn(&Path); 6] = [
        |path| fs::remove_file(path).unwrap(),
        |path| open(path).set_len(0).unwrap(),
        |path| open(path).set_len(5000).unwrap(),
        |path| open(path).set_len(length(path) - 8).unwrap(),
        |path| fs::write(path, vec![0xa5; length(path) as usize]).unwrap(),
        |path| open(path).write_all_at(&[0xff; 4000], 4096).unwrap(),
    ];
    for damage in damages {
        for is_mapped in [true, false] {
            session.assert_estimate_near(QUERY, 1.0);
            let files = decoded_files(&database);
            assert!(files.len() >= 3);
            files.iter().filter(|path| length(path) > 0).for_each(|path| damage(path));
            if is_mapped {
                session.assert_estimate_near(QUERY, 1.0);
            }
            session = database.connect_with("postgres", "-c cardest.effort=10");
            session.assert_estimate_near(QUERY, 1.0);
        }
    }
    assert_eq!(status(&mut session, "t"), "in use");
}

#[test]
fn a_connection_that_cannot_write_files_keeps_its_own_copy() {
    let database = Database::new();
    let folder = database.cluster.data_directory().join("base/pgsql_tmp");
    fs::create_dir_all(&folder).unwrap();
    fs::write(folder.join("pgsql_tmp.cardest"), "not a folder").unwrap();
    analyzed(&database).assert_estimate_near(QUERY, 1.0);
    assert!(decoded_files(&database).is_empty());
}
