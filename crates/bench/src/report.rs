//! Markdown tables, and the figures in them.

use std::fmt;

use crate::statistics::percentile;

/// What one part of the benchmark found.
#[derive(Default)]
pub struct Report {
    pub markdown: String,
    /// For the README.
    pub headline: Option<String>,
    /// File names and SVG documents.
    pub plots: Vec<(String, String)>,
}

impl Report {
    pub fn add(&mut self, caption: &str, table: &Table) {
        self.markdown += &format!("{caption}\n\n{table}\n");
    }

    pub fn add_sentence(&mut self, sentence: &str) {
        self.markdown += &format!("{sentence}\n\n");
    }

    pub fn add_plot(&mut self, name: &str, description: &str, svg: String) {
        self.markdown += &format!("![{description}](plots/{name}.svg)\n\n");
        self.plots.push((format!("{name}.svg"), svg));
    }
}

/// A table whose first column names the row, and whose others hold figures.
pub struct Table {
    rows: Vec<Vec<String>>,
}

impl Table {
    pub fn new(corner: &str, headers: impl IntoIterator<Item = impl ToString>) -> Self {
        let mut table = Self { rows: Vec::new() };
        table.row(corner, headers);
        table
    }

    pub fn row(&mut self, name: &str, cells: impl IntoIterator<Item = impl ToString>) {
        let cells = cells.into_iter().map(|cell| cell.to_string());
        self.rows.push(std::iter::once(name.to_owned()).chain(cells).collect());
        assert_eq!(self.rows[0].len(), self.rows[self.rows.len() - 1].len(), "cells in the row of {name}");
    }
}

impl fmt::Display for Table {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let width = |column: usize| self.rows.iter().map(|row| row[column].len()).max().unwrap_or(0);
        let widths: Vec<usize> = (0..self.rows[0].len()).map(width).collect();
        for (number, row) in self.rows.iter().enumerate() {
            write!(out, "| {:<1$} |", row[0], widths[0])?;
            for (cell, width) in row.iter().zip(&widths).skip(1) {
                write!(out, " {cell:>width$} |")?;
            }
            if number == 0 {
                write!(out, "\n|{}|", "-".repeat(widths[0] + 2))?;
                for width in &widths[1..] {
                    write!(out, "{}:|", "-".repeat(width + 1))?;
                }
            }
            writeln!(out)?;
        }
        Ok(())
    }
}

/// A figure to about three digits.
pub fn figure(value: f64) -> String {
    match value.abs() {
        size if !size.is_finite() => "-".to_owned(),
        0.0 => "0".to_owned(),
        ..0.1 => format!("{value:.3}"),
        ..9.995 => format!("{value:.2}"),
        ..99.95 => format!("{value:.1}"),
        ..1e7 => whole(value),
        _ => format!("{value:.1e}"),
    }
}

/// A whole number, with commas.
pub fn whole(value: f64) -> String {
    let mut text = format!("{value:.0}");
    let first_digit = usize::from(text.starts_with('-'));
    for position in (first_digit + 1..text.len().saturating_sub(2)).rev().step_by(3) {
        text.insert(position, ',');
    }
    text
}

pub fn megabytes(bytes: f64) -> String {
    figure(bytes / 1e6)
}

pub fn percentage(part: usize, total: usize) -> String {
    if total == 0 { "-".to_owned() } else { format!("{:.1}%", 100.0 * part as f64 / total as f64) }
}

/// The median, and the 90th and 99th percentiles.
pub fn three_percentiles(values: &[f64]) -> String {
    [50, 90, 99].map(|percent| figure(percentile(values, percent))).join("/")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_keep_three_digits() {
        let figures =
            [0.0123, 1.004, 9.999, 99.99, 1234.5, -123_456.0, 1_234_567.0, 3.2e9, f64::NAN].map(figure);
        assert_eq!(figures, ["0.012", "1.00", "10.0", "100", "1,234", "-123,456", "1,234,567", "3.2e9", "-"]);
    }

    #[test]
    fn tables_line_up() {
        let mut table = Table::new("method", ["p50"]);
        table.row("auto", ["1.00"]);
        assert_eq!(table.to_string(), "| method |  p50 |\n|--------|-----:|\n| auto   | 1.00 |\n");
    }
}
