//! Goes through every function that the allow-list admits, and checks what the list promises of it.

use pg_test::{Database, Session};

const LIST: &str = include_str!("../../src/pg/calls/allow_list.txt");

/// A domain whose check, and a type whose ordering, count their calls. `traps` has them in every kind of container,
/// and a column for each other type that a listed function takes.
const TRAPS: &str = r#"
    CREATE SEQUENCE calls;
    CREATE FUNCTION called() RETURNS bool STABLE LANGUAGE sql AS $$ SELECT nextval('public.calls') > 0 $$ SET jit = off;
    CREATE DOMAIN checked AS int CHECK (called());
    CREATE FUNCTION order_of(x point, y point) RETURNS int IMMUTABLE LANGUAGE plpgsql AS
        $$ BEGIN PERFORM public.called(); RETURN btfloat8cmp(x[0], y[0]); END $$;
    CREATE OPERATOR = (function = point_eq, leftarg = point, rightarg = point);
    CREATE OPERATOR CLASS by_x DEFAULT FOR TYPE point USING btree AS
        OPERATOR 1 <<, OPERATOR 3 =, FUNCTION 1 order_of(point, point);
    CREATE TYPE checked_range AS RANGE (subtype = checked); CREATE TYPE point_range AS RANGE (subtype = point);
    CREATE TYPE checked_row AS (n checked); CREATE TYPE point_row AS (n point); CREATE TYPE mood AS ENUM ('1');
    CREATE TABLE traps AS
    SELECT a, 1::checked AS checked, '{1}'::checked[] AS checked_array, '[1,2]'::checked_range,
           '{[1,2]}'::checked_multirange, '(1)'::checked_row, '(1,1)'::point, ARRAY['(1,1)'::point] AS point_array,
           point_range('(1,1)', '(2,2)'), point_multirange(point_range('(1,1)', '(2,2)')),
           ROW('(1,1)')::point_row AS point_row, '1'::mood
    FROM generate_series(1, 20) a;
    DO $$ DECLARE type regtype; literal text; BEGIN
        FOR type IN SELECT DISTINCT t.oid FROM admitted, unnest(proargtypes) argument, pg_type t
                    WHERE t.oid = argument AND typtype <> 'p' LOOP
            FOREACH literal IN ARRAY ARRAY['1', '2020-01-01 10:00', '10.0.0.1', '{1}', '(1,1)', '(1,1),(2,2)', '1,1,1',
                                           '0/1', '08:00:2b:01:02:03', md5(''), 'simple'] LOOP
                BEGIN
                    EXECUTE format('ALTER TABLE traps ADD %I %s DEFAULT %L', 'of_' || type::oid, type, literal);
                    EXIT;
                EXCEPTION WHEN OTHERS THEN END;
            END LOOP;
        END LOOP;
    END $$;
    ANALYZE traps; SELECT cardest_analyze('traps'); SET cardest.effort = 10"#;

/// A session with the table `admitted`: the listed rows of `pg_proc`, each with its section.
fn with_admitted() -> Session {
    let mut session = Database::new().connect();
    session.run("CREATE TABLE listed (section text, symbol text)");
    for section in LIST.split("\n[").skip(1) {
        let (name, body) = section.split_once("]\n").expect("a section's name");
        let lines = body.lines().filter(|line| !line.starts_with('#'));
        let symbols = lines.flat_map(str::split_whitespace).collect::<Vec<_>>().join(" ");
        session.run(&format!("INSERT INTO listed SELECT '{name}', string_to_table('{symbols}', ' ')"));
    }
    session.run(
        "CREATE TABLE admitted AS SELECT section, p.* FROM listed JOIN pg_proc p ON prosrc = symbol
         WHERE prolang = (SELECT oid FROM pg_language WHERE lanname = 'internal')",
    );
    session
}

#[test]
fn no_admitted_function_has_effects_or_reaches_other_types_code() {
    let mut session = with_admitted();
    assert!(session.count("TABLE admitted") > 500.0);
    for fault in [
        "provolatile = 'v' OR proparallel <> 's' OR prosecdef OR prokind <> 'f'",
        "proretset <> (section = 'in FROM')",
        "proargtypes::oid[] && '{regclass,regproc,regtype,refcursor,xml,jsonpath}'::regtype[]::oid[]",
        // Such functions take a type's identifier, to call the code of what it contains.
        "oid IN (SELECT unnest(ARRAY[typinput, typoutput, typreceive, typsend]::oid[]) FROM pg_type
                 WHERE typtype IN ('c', 'r', 'm') OR typcategory = 'A')",
        "prosrc LIKE 'domain%'",
    ] {
        assert_eq!(
            session.text(&format!("SELECT oid::regprocedure FROM admitted WHERE {fault}")),
            "",
            "{fault}"
        );
    }
    assert_eq!(session.text("SELECT symbol FROM listed GROUP BY 1 HAVING count(*) > 1"), "");
    assert_eq!(session.text("SELECT symbol FROM listed WHERE symbol !~ '^[A-Za-z0-9_:]+$'"), "");
}

/// The column of `traps` for an argument of a type, where polymorphic ones are made of `trap`.
fn argument(type_name: &str, oid: &str, trap: &str) -> String {
    match type_name.replace("compatible", "").as_str() {
        "any" | "anyelement" | "anynonarray" => trap.to_owned(),
        "anyarray" | "anyrange" | "anymultirange" => {
            format!("{trap}_{}", &type_name.replace("compatible", "")[3..])
        }
        "record" => format!("{trap}_row"),
        "anyenum" => "mood".to_owned(),
        "cstring" => "textout(of_25)".to_owned(),
        _ => format!("of_{oid}"),
    }
}

#[test]
fn no_admitted_function_runs_a_users_code_on_any_argument() {
    let mut session = with_admitted();
    session.run(TRAPS);
    let functions = session.rows(
        "SELECT quote_ident(proname), proretset, coalesce(string_agg(typname || ':' || t.oid, ' ' ORDER BY place), '')
         FROM admitted a LEFT JOIN unnest(proargtypes) WITH ORDINALITY arguments(type, place) ON true
              LEFT JOIN pg_type t ON t.oid = type GROUP BY a.oid, 1, 2",
    );
    let (mut planned, mut run) = (0, 0);
    for function in &functions {
        let call = |trap| {
            let types = function[2].split_whitespace().filter_map(|own| own.split_once(':'));
            let arguments: Vec<_> = types.map(|(name, oid)| argument(name, oid, trap)).collect();
            format!("pg_catalog.{}({})", function[0], arguments.join(", "))
        };
        let mut calls = vec![call("checked"), call("point")];
        calls.dedup();
        for call in calls {
            let query = match function[1].as_str() {
                "t" => format!("SELECT FROM traps, LATERAL (SELECT {call}) made(x) WHERE x IS NOT NULL"),
                _ => format!("SELECT FROM traps WHERE {call} IS NOT NULL"),
            };
            let before: i64 = session.value("SELECT nextval('calls')");
            // The parser refuses some, such as those with an argument of type `internal`.
            let Ok(method) = session.try_rows(&format!("SELECT method FROM cardest_estimate($q${query}$q$)"))
            else {
                continue;
            };
            assert_eq!(session.value::<i64>("SELECT nextval('calls')"), before + 1, "{call}");
            planned += 1;
            run += usize::from(!method[0][0].contains("stock"));
        }
    }
    assert!(planned > functions.len() * 9 / 10 && run > planned / 2, "{run} of {planned} were run");
    assert_eq!(session.take_notices(), []);
}

#[test]
fn no_cast_from_text_reaches_a_domains_check() {
    let mut session = with_admitted();
    session.run(TRAPS);
    session.run(
        r#"CREATE DOMAIN twice AS checked_range; CREATE TYPE nested AS RANGE (subtype = checked_row);
           CREATE TABLE texts AS SELECT '1' AS plain, '{1}' AS list, '[1,2]' AS span, '{[1,2]}' AS spans, '(1)' AS tuple,
                                        '{"[1,2]"}' AS span_list, '["(1)","(2)"]' AS tuples FROM generate_series(1, 20);
           ANALYZE texts; SELECT cardest_analyze('texts')"#,
    );
    for cast in [
        "plain::checked",
        "list::checked[]",
        "span::checked_range",
        "span::twice",
        "spans::checked_multirange",
        "tuple::checked_row",
        "span_list::checked_range[]",
        "tuples::nested",
        "current_setting('max_connections')::checked",
        "('[1,' || current_setting('max_connections') || ']')::checked_range",
        "(SELECT count(*) FROM json_to_recordset('[{\"n\": 1}]') AS (n checked))",
        "(SELECT count(*) FROM jsonb_to_recordset('[{\"n\": [1]}]') AS (n checked[]))",
    ] {
        let query = format!("SELECT FROM texts JOIN traps ON plain = of_25 WHERE {cast} IS NOT NULL");
        let mut calls = |work: &dyn Fn(&mut Session) -> f64| {
            let before: i64 = session.value("SELECT nextval('calls')");
            work(&mut session);
            session.value::<i64>("SELECT nextval('calls')") - before - 1
        };
        let stock = calls(&|session| session.stock_estimate(&query));
        assert_eq!(calls(&|session| session.estimate(&query)), stock, "{cast}");
        assert!(calls(&|session| session.count(&query)) > stock, "{cast} has no check to reach");
    }
}
