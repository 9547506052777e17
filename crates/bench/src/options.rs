//! The command line.

use std::ffi::OsString;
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
    pub tpch_scales: Vec<f64>,
    pub small_sample_rows: u32,
    pub write: bool,
    pub smoke: bool,
}

pub fn usage() -> String {
    let parts: String = PARTS.iter().map(|part| format!("  {:<14}{}\n", part.name, part.summary)).collect();
    format!(
        "\
usage: make demo|demo-psql [ARGS='--scale X']
       make bench [ARGS='OPTION... DATASET...']

A DATASET is a folder, as docs/benchmarks.md describes. With none, the generated shop is measured.

  --parts A,B        run these parts (default: all but those on TPC-H; `all` includes them)
  --write            rewrite these parts' tables and plots in docs
  --scale X          size of the shop (default 1, about 1.3 million rows)
  --large-scale X    size of the shop in large-tables and pgbench (default 5)
  --tpch-scales X,Y  TPC-H scale factors (default 0.3,3)
  --sample-rows N    the small setting of cardest.sample_rows (default 8192)
  --smoke            run every part briefly on tiny data; the figures mean nothing

Parts:
{parts}"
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
        while let Some(argument) = parser.next()? {
            match argument {
                Short('h') | Long("help") => action = Action::Help,
                Long("scale") => scale = Some(parse_scale(&parser.value()?.string()?)?),
                _ if matches!(action, Action::Demo | Action::Psql) => {
                    return Err(argument.unexpected().into());
                }
                Long("parts") => parts = Some(parse_parts(&parser.value()?.string()?)?),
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
        Ok(Self {
            action,
            datasets,
            parts: parts.unwrap_or_else(|| PARTS.iter().filter(|part| smoke || !part.is_long()).collect()),
            scale: scale.unwrap_or(if smoke { 0.02 } else { 1.0 }),
            large_scale: large_scale.unwrap_or(if smoke { 0.02 } else { 5.0 }),
            tpch_scales: tpch_scales.unwrap_or_else(|| if smoke { vec![0.01] } else { vec![0.3, 3.0] }),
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

fn parse_parts(list: &str) -> Result<Vec<&'static Part>> {
    if list == "all" {
        return Ok(PARTS.iter().collect());
    }
    let find = |name| PARTS.iter().find(|part| part.name == name);
    list.split(',')
        .map(|name| Ok(find(name).ok_or(format!("no part {name:?}; --help lists them"))?))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(line: &str) -> Result<Options> {
        Options::parse(line.split(' ').map(OsString::from))
    }

    #[test]
    fn explicit_options_win_over_those_of_smoke() {
        let options = parse("bench --scale 0.5 --smoke --parts planning,accuracy data/a").unwrap();
        assert_eq!(options.scale, 0.5);
        assert_eq!(options.parts.iter().map(|part| part.name).collect::<Vec<_>>(), ["planning", "accuracy"]);
        assert_eq!(options.datasets, [PathBuf::from("data/a")]);
    }

    #[test]
    fn bad_arguments_are_named() {
        for (line, complaint) in [
            ("bench --parts speed", "no part \"speed\""),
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
