//! The command line.

use std::ffi::OsString;
use std::num::{NonZeroU16, NonZeroUsize};
use std::path::PathBuf;

use lexopt::prelude::*;

use crate::Result;
use crate::parts::{PARTS, Part};

#[derive(Clone, Copy, PartialEq)]
pub enum Action {
    Help,
    Demo,
    Psql,
    Bench,
}

pub struct Options {
    pub action: Action,
    pub datasets: Vec<PathBuf>,
    pub parts: Vec<&'static Part>,
    pub scale: f64,
    pub large_scale: f64,
    /// Whether the generated shop is measured.
    pub has_shop: bool,
    /// Empty unless TPC-H was asked for.
    pub tpch_scales: Vec<f64>,
    pub every: Option<NonZeroUsize>,
    pub timeout_seconds: NonZeroU16,
    pub small_sample_rows: u32,
    pub write: bool,
    pub smoke: bool,
}

/// Names that earlier releases had, and the parts that they select.
const ALIASES: [(&str, &str); 8] = [
    ("large-tables", "runtime"),
    ("planning", "runtime"),
    ("tpch-queries", "runtime"),
    ("analysis", "memory"),
    ("connections", "memory"),
    ("tpch-analysis", "memory"),
    ("large-joins", "accuracy"),
    ("intervals", "methods"),
];

pub fn usage() -> String {
    let parts: String = PARTS.iter().map(|part| format!("  {:<14}{}\n", part.name, part.summary)).collect();
    let aliases: String = ALIASES.iter().map(|(alias, part)| format!("  {alias:<14}{part}\n")).collect();
    format!(
        "\
usage: make demo|demo-psql [ARGS='--scale X']
       make bench [ARGS='OPTION... DATASET...']

A DATASET is a folder, as docs/benchmarks.md describes. With none, the generated shop is measured.

  --parts A,B        run these parts (default: every part; `all` also adds TPC-H to the datasets)
  --write            rewrite these parts' figures in docs and in the README
  --every N          time every Nth query (default 1, but up to 4 in methods and on slow workloads)
  --timeout SECONDS  cut a query off after this time (default 5, or 120 with TPC-H)
  --scale X          size of the shop (default 1, about 1.3 million rows)
  --large-scale X    size of the large shop, whose tables are sampled (default 5)
  --tpch-scales X,Y  TPC-H scale factors (default 0.3,3)
  --sample-rows N    the small setting of cardest.sample_rows (default 8192)
  --smoke            run every part briefly on tiny data; the figures mean nothing

Parts:
{parts}
Other names for them, of which those with tpch add TPC-H to the datasets:
{aliases}"
    )
}

impl Options {
    pub fn parse(arguments: impl IntoIterator<Item = OsString>) -> Result<Self> {
        let mut parser = lexopt::Parser::from_args(arguments);
        let mut action = match parser.value().ok().as_ref().and_then(|word| word.to_str()) {
            Some("demo") => Action::Demo,
            Some("psql") => Action::Psql,
            Some("bench") => Action::Bench,
            _ => return Err(format!("the first argument must be demo, psql or bench\n\n{}", usage()).into()),
        };
        let (mut parts, mut scale, mut tpch_scales, mut sample_rows) = (None, None, None, None);
        let (mut datasets, mut large_scale, mut write, mut smoke) = (Vec::new(), None, false, false);
        let (mut every, mut timeout_seconds) = (None, None);
        while let Some(argument) = parser.next()? {
            match argument {
                Short('h') | Long("help") => action = Action::Help,
                Long("scale") => scale = Some(parse_scale(&parser.value()?.string()?)?),
                _ if matches!(action, Action::Demo | Action::Psql) => {
                    return Err(argument.unexpected().into());
                }
                Long("parts") => parts = Some(parser.value()?.string()?),
                Long("every") => every = Some(parser.value()?.parse()?),
                Long("timeout") => timeout_seconds = Some(parser.value()?.parse()?),
                Long("large-scale") => large_scale = Some(parse_scale(&parser.value()?.string()?)?),
                Long("tpch-scales") => {
                    tpch_scales =
                        Some(parser.value()?.string()?.split(',').map(parse_scale).collect::<Result<_>>()?);
                }
                Long("sample-rows") => sample_rows = Some(parser.value()?.parse()?),
                Long("write") => write = true,
                Long("smoke") => smoke = true,
                Value(folder) => datasets.push(folder.into()),
                _ => return Err(argument.unexpected().into()),
            }
        }
        if smoke && write {
            return Err("the figures of --smoke mean nothing, so it cannot go with --write".into());
        }
        let names: Vec<_> = parts.as_deref().unwrap_or("all").split(',').collect();
        let is_on_tpch = |name: &&str| name.starts_with("tpch");
        let has_tpch = names.iter().any(is_on_tpch) || (names == ["all"] && (smoke || parts.is_some()));
        let tpch_scales = tpch_scales.unwrap_or_else(|| if smoke { vec![0.01] } else { vec![0.3, 3.0] });
        let default_timeout = NonZeroU16::try_from(if has_tpch { 120 } else { 5 })?;
        Ok(Self {
            action,
            has_shop: datasets.is_empty() && !names.iter().all(is_on_tpch),
            datasets,
            parts: parse_parts(&names)?,
            scale: scale.unwrap_or(if smoke { 0.02 } else { 1.0 }),
            large_scale: large_scale.unwrap_or(if smoke { 0.02 } else { 5.0 }),
            tpch_scales: if has_tpch { tpch_scales } else { Vec::new() },
            every,
            timeout_seconds: timeout_seconds.unwrap_or(default_timeout),
            small_sample_rows: sample_rows.unwrap_or(if smoke { 1000 } else { 8192 }),
            write,
            smoke,
        })
    }

    /// `full`, or `brief` in a smoke test.
    pub fn sized<T>(&self, full: T, brief: T) -> T {
        if self.smoke { brief } else { full }
    }
}

fn parse_scale(text: &str) -> Result<f64> {
    let scale = text.parse().ok().filter(|scale| (0.01..=100.0).contains(scale));
    Ok(scale.ok_or(format!("a scale is a number from 0.01 to 100, not {text:?}"))?)
}

/// Each part once, in the order of `PARTS`.
fn parse_parts(names: &[&str]) -> Result<Vec<&'static Part>> {
    let selects =
        |name: &str, part: &Part| name == "all" || name == part.name || ALIASES.contains(&(name, part.name));
    if let Some(name) = names.iter().find(|name| !PARTS.iter().any(|part| selects(name, part))) {
        return Err(format!("no part {name:?}; --help lists them").into());
    }
    Ok(PARTS.iter().filter(|part| names.iter().any(|name| selects(name, part))).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(line: &str) -> Result<Options> {
        Options::parse(line.split(' ').map(OsString::from))
    }

    #[test]
    fn explicit_options_win_over_those_of_smoke() {
        let options = parse("bench --scale 0.5 --smoke --parts planning,accuracy,runtime data/a").unwrap();
        assert_eq!(options.scale, 0.5);
        assert_eq!(options.parts.iter().map(|part| part.name).collect::<Vec<_>>(), ["runtime", "accuracy"]);
        assert_eq!(options.datasets, [PathBuf::from("data/a")]);
    }

    #[test]
    fn tpch_is_loaded_only_when_it_is_named() {
        for (line, has_tpch, has_shop) in [
            ("bench", false, true),
            ("bench --parts all", true, true),
            ("bench --parts tpch-queries", true, false),
            ("bench --parts runtime data/a", false, false),
        ] {
            let options = parse(line).unwrap();
            assert_eq!((!options.tpch_scales.is_empty(), options.has_shop), (has_tpch, has_shop), "{line}");
        }
    }

    #[test]
    fn bad_arguments_are_named() {
        for (line, complaint) in [
            ("bench --parts speed", "no part \"speed\""),
            ("bench --every 0", "\"0\""),
            ("bench --timeout 0", "\"0\""),
            ("bench --scale NaN", "not \"NaN\""),
            ("bench --large-scale 1000", "not \"1000\""),
            ("bench --tpch-scales 1,0", "not \"0\""),
            ("bench --smoke --write", "cannot go with --write"),
            ("demo --write", "--write"),
            ("measure", "must be demo, psql or bench"),
        ] {
            let error = parse(line).err().expect(line).to_string();
            assert!(error.contains(complaint), "{line}: {error}");
        }
    }
}
