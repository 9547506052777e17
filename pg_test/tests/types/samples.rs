//! For each type, the values at which a comparison is most likely to go wrong.

use rand::Rng;
use rand::rngs::SmallRng;

/// Each `#` in a pattern becomes one of this many numbers: few, so that two types' values coincide.
const NUMBERS: u32 = 12;
const VALUES_PER_PATTERN: usize = 5;

#[derive(Clone, Copy)]
pub struct Sample {
    pub type_name: &'static str,
    /// Literals, separated by `|`.
    patterns: &'static str,
}

impl Sample {
    /// As SQL constants.
    pub fn values(self, random: &mut SmallRng) -> Vec<String> {
        let mut values = Vec::new();
        for pattern in self.patterns.split('|') {
            for _ in 0..if pattern.contains('#') { VALUES_PER_PATTERN } else { 1 } {
                let mut literal = pattern.to_owned();
                while literal.contains('#') {
                    literal = literal.replacen('#', &format!("{:02}", random.random_range(1..=NUMBERS)), 1);
                }
                values.push(format!("'{literal}'::{}", self.type_name));
            }
        }
        values
    }

    pub const fn as_type(self, type_name: &'static str) -> Self {
        Self { type_name, ..self }
    }
}

const fn sample(type_name: &'static str, patterns: &'static str) -> Sample {
    Sample { type_name, patterns }
}

pub const INT2: Sample = sample("int2", "-32768|-1|0|32767|#|-#");
pub const INT4: Sample =
    sample("int4", "-2147483648|-32769|0|32767|32768|65537|16777216|16777217|2147483647|#");
/// Neighbours beyond 2^53 are one and the same `float8`.
pub const INT8: Sample = sample(
    "int8",
    "-9223372036854775808|-9223372036854775807|0|32767|65537|4294967297|9007199254740992|9007199254740993|\
     9223372036854775806|9223372036854775807|#|90071992547410#|-12345678901234567#",
);
pub const OID: Sample = sample("oid", "0|2147483647|2147483648|4294967295|1#|42949672#");
pub const FLOAT4: Sample =
    sample("float4", "NaN|Infinity|-Infinity|0|-0|1e-45|0.1|0.5|16777216|3.4e38|#|0.#");
pub const FLOAT8: Sample = sample(
    "float8",
    "NaN|-NaN|Infinity|-Infinity|0|-0|5e-324|0.1|0.10000000149011612|0.5|16777217|9007199254740992|\
     1.7976931348623157e308|#|0.#|1.00000000000000#",
);
pub const NUMERIC: Sample = sample(
    "numeric",
    "NaN|Infinity|-Infinity|0|0.000|1|1.0|1.00|0.1|1e-400|-1e-400|1e400|2e400|9007199254740993|#|#.0|\
     123456789012345678901234#|-100000000000000000000#|0.1000000000000000000000#",
);
pub const SCALED: Sample = sample("numeric(30, 2)", "NaN|0|1|0.1|-0.01|#|#.#|123456789012345678901234#");
pub const MONEY: Sample =
    sample("money", "-92233720368547758.08|0|0.01|92233720368547758.07|#.#|92233720368547757.#");

pub const TEXT: Sample =
    sample("text", "| |a|a |a  |a\t|A|ab|B|é|e\u{301}|É|z|ß|ss|\u{10FFFF}|v#|a long common prefix #");
pub const CHAR: Sample = sample("\"char\"", "|a|A|z| |\\177|\\200|\\377|0");
pub const BYTEA: Sample =
    sample("bytea", "|\\x00|\\x0000|\\x01|\\x7f|\\x80|\\xff|\\xff00|\\x#|\\x0000000000000000#");
pub const BITS: Sample = sample("varbit", "|0|00|1|10|01|00000000|000000000|x#");
pub const UUID: Sample = sample(
    "uuid",
    "00000000000000000000000000000000|ffffffffffffffffffffffffffffffff|80000000000000000000000000000000|\
     #000000000000000000000000000000|7fffffffffffffffffffffffffffff#",
);
pub const BOOL: Sample = sample("bool", "t|t|t|f|f");
/// Its last label was added between the others, so its identifier is out of order.
pub const ENUM: Sample = sample("mood", "sad|sad|fine|happy|happy|calm|calm");

pub const DATE: Sample = sample(
    "date",
    "infinity|-infinity|4713-01-01 BC|1999-12-31|2000-01-01|294277-01-01|5874897-12-31|2024-03-#",
);
/// Microseconds beyond 2^53 are those after the year 2285.
pub const TIMESTAMP: Sample = sample(
    "timestamp",
    "infinity|-infinity|4713-01-01 BC|1999-12-31 23:59:59.999999|2000-01-01|294276-12-31 23:59:59.999999|\
     2024-03-10 02:30|2024-03-10 03:30|2024-03-#|2024-03-05 #:00|200000-01-01 00:00:00.0000#",
);
pub const TIMESTAMPTZ: Sample = sample(
    "timestamptz",
    "infinity|-infinity|2000-01-01 00:00+00|2000-01-01 01:00+01|2024-03-10 03:30|2024-03-#|2024-03-05 #:00+#|\
     200000-01-01 00:00:00.0000#",
);
pub const TIME: Sample = sample("time", "00:00|00:00:00.000001|23:59:59.999999|24:00|#:00|12:00:00.0000#");
/// The same instant in two zones is not equal.
pub const TIMETZ: Sample = sample("timetz", "00:00+15:59|24:00-15:59|12:00+00|13:00+01|11:00-01|#:00+#");
/// A month equals 30 days, and a day 24 hours.
pub const INTERVAL: Sample = sample(
    "interval",
    "0|1 mon|30 days|720 hours|1 year|360 days|365 days|1 mon -30 days|-1 day|-24 hours|178000000 years|\
     -178000000 years|# days|1000 years 0.0000# seconds",
);

pub const INET: Sample = sample(
    "inet",
    "0.0.0.0/0|10.0.0.0/8|10.0.0.1/8|10.0.0.0/9|10.0.0.1|255.255.255.255|::|::1|::ffff:10.0.0.1|10.0.0.0/#|ffff::#",
);
pub const CIDR: Sample = sample("cidr", "0.0.0.0/0|10.0.0.0/8|10.0.0.0/9|10.0.0.1|::/0|::1|ffff::#");
pub const MACADDR: Sample =
    sample("macaddr", "00:00:00:00:00:00|ff:ff:ff:ff:ff:ff|80:00:00:00:00:#|#:00:00:00:00:00");
pub const PG_LSN: Sample = sample("pg_lsn", "0/0|7FFFFFFF/FFFFFFFF|80000000/0|FFFFFFFF/FFFFFF#|0/#");

pub const INT_ARRAY: Sample =
    sample("int[]", "{}|{NULL}|{1}|{1,NULL}|{1,2}|[0:1]={1,3}|{{1,4}}|{{2},{1}}|{#}|{2#,1}");
pub const NUMERIC_ARRAY: Sample = sample("numeric[]", "{}|{1}|{1.0}|{NaN}|{1,NULL}|{100000000000000000000#}");
pub const TEXT_ARRAY: Sample = sample("text[]", "{}|{\"\"}|{NULL}|{\"NULL\"}|{a,b}|{ab}|{a,#}");
pub const INT_RANGE: Sample = sample("int4range", "empty|[1,1)|(,)|[1,3)|[1,2]|(0,3)|(,#)|[#,)|[0,#]");
pub const NUMERIC_RANGE: Sample =
    sample("numrange", "empty|(,)|[1,2]|[1.0,2.00]|[1,2)|[1,)|[1,Infinity]|[0,#.0]");
pub const MULTIRANGE: Sample =
    sample("int4multirange", "{}|{empty}|{[1,3)}|{[1,2),[2,3)}|{(,)}|{[0,#),[20,30)}");
pub const JSONB: Sample = sample(
    "jsonb",
    r##"null|true|false|1|1.0|"1"|""|[]|[2]|[2.00]|{"a":1,"b":2}|{"b":2,"a":1.0}|{"a":"n#"}|100000000000000000000#"##,
);
pub const TSVECTOR: Sample = sample("tsvector", "|a|a b|b a|a:1|a:1A|w#");

/// Values that differ, but to which the server's hash functions give one hash.
pub const ARRAY_SHAPES: Sample = sample("int[]", "{1,2}|[0:1]={1,2}|{{1,2}}|{{1},{2}}|{#}");
pub const JSONB_SHAPES: Sample = sample("jsonb", "1|[1]|[[1]]|[]|[[]]|{}|[{}]|[1#]");
