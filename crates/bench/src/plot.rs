//! Each query's time against stock's, as SVG.

use crate::report::whole;

const COLORS: [&str; 6] = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"];
const LEGEND_COLUMNS: usize = 3;

/// Maps whole decades of values to a span of pixels.
struct LogAxis {
    decades: (i32, i32),
    pixels: (f64, f64),
}

impl LogAxis {
    fn covering(values: impl Iterator<Item = f64>, pixels: (f64, f64)) -> Self {
        let (low, high) = values.map(f64::log10).fold((f64::NAN, f64::NAN), |(a, b), v| (a.min(v), b.max(v)));
        let first = low.floor() as i32;
        Self { decades: (first, (high.ceil() as i32).max(first + 1)), pixels }
    }

    fn position(&self, value: f64) -> f64 {
        let fraction =
            (value.log10() - f64::from(self.decades.0)) / f64::from(self.decades.1 - self.decades.0);
        self.pixels.0 + fraction * (self.pixels.1 - self.pixels.0)
    }

    /// Positions and labels.
    fn ticks(&self) -> impl Iterator<Item = (f64, String)> {
        let step = 1 + (self.decades.1 - self.decades.0) as usize / 12;
        (self.decades.0..=self.decades.1).step_by(step).map(|decade| {
            let value = 10f64.powi(decade);
            let label = match decade {
                -3..0 => format!("{value:.*}", decade.unsigned_abs() as usize),
                0..5 => whole(value),
                _ => format!("1e{decade}"),
            };
            (self.position(value), label)
        })
    }
}

struct Canvas(String);

impl Canvas {
    fn new(width: f64, height: f64) -> Self {
        Self(format!(
            "<svg xmlns='http://www.w3.org/2000/svg' width='{width}' height='{height}' \
             font-family='sans-serif' font-size='13'>\n<rect width='{width}' height='{height}' fill='white'/>\n"
        ))
    }

    fn line(&mut self, (x1, y1): (f64, f64), (x2, y2): (f64, f64), color: &str) {
        self.0 += &format!("<line x1='{x1:.1}' y1='{y1:.1}' x2='{x2:.1}' y2='{y2:.1}' stroke='{color}'/>\n");
    }

    fn dot(&mut self, (x, y): (f64, f64), color: &str, opacity: f64) {
        self.0 +=
            &format!("<circle cx='{x:.1}' cy='{y:.1}' r='3' fill='{color}' fill-opacity='{opacity}'/>\n");
    }

    fn text(&mut self, (x, y): (f64, f64), anchor: &str, text: &str) {
        let text = text.replace('&', "&amp;").replace('<', "&lt;");
        self.0 += &format!("<text x='{x:.1}' y='{y:.1}' text-anchor='{anchor}'>{text}</text>\n");
    }

    fn finish(self) -> String {
        self.0 + "</svg>\n"
    }
}

/// A workload's name, and each query's milliseconds with stock and with the other side.
pub type Series = (String, Vec<(f64, f64)>);

/// A square panel for each title, all to one scale. Every panel has the same workloads.
pub fn run_times(panels: &[(String, Vec<Series>)]) -> String {
    let (margin, size, top) = (70.0, 360.0, 40.0);
    let bottom = top + size;
    let points = panels.iter().flat_map(|(_, series)| series).flat_map(|(_, points)| points);
    let times = || points.clone().flat_map(|&(stock, other)| [stock, other]);
    let workloads = &panels[0].1;
    let height = bottom + 70.0 + 20.0 * workloads.len().div_ceil(LEGEND_COLUMNS) as f64;
    let mut canvas = Canvas::new((margin + size) * panels.len() as f64 + 30.0, height);
    let up = LogAxis::covering(times(), (bottom, top));
    for (number, (title, series)) in panels.iter().enumerate() {
        let left = margin + (margin + size) * number as f64;
        let (right, across) = (left + size, LogAxis::covering(times(), (left, left + size)));
        canvas.text((left, top - 16.0), "start", &format!("{title} (ms)"));
        canvas.text(
            (left + size / 2.0, bottom + 36.0),
            "middle",
            "stock (ms); grey lines mark a factor of two",
        );
        for ((x, label), (y, _)) in across.ticks().zip(up.ticks()) {
            canvas.line((x, top), (x, bottom), "#eee");
            canvas.line((left, y), (right, y), "#eee");
            canvas.text((x, bottom + 18.0), "middle", &label);
            canvas.text((left - 8.0, y + 4.0), "end", &label);
        }
        let doubling = across.position(2.0) - across.position(1.0);
        canvas.line((left, bottom), (right, top), "#555");
        canvas.line((left + doubling, bottom), (right, top + doubling), "#bbb");
        canvas.line((left, bottom - doubling), (right - doubling, top), "#bbb");
        canvas.text((left + 8.0, top + 18.0), "start", "slower than stock");
        canvas.text((right - 8.0, bottom - 10.0), "end", "faster than stock");
        for ((_, points), color) in series.iter().zip(COLORS.iter().cycle()) {
            for &(stock, other) in points {
                canvas.dot((across.position(stock), up.position(other)), color, 0.5);
            }
        }
    }
    for (number, ((name, _), color)) in workloads.iter().zip(COLORS.iter().cycle()).enumerate() {
        let (row, column) = (number / LEGEND_COLUMNS, number % LEGEND_COLUMNS);
        let (x, y) = (margin + 270.0 * column as f64, bottom + 64.0 + 20.0 * row as f64);
        canvas.dot((x, y), color, 1.0);
        canvas.text((x + 10.0, y + 4.0), "start", name);
    }
    canvas.finish()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_axis_spans_whole_decades() {
        let axis = LogAxis::covering([3.0, 70.0].into_iter(), (0.0, 200.0));
        let ticks: Vec<_> = axis.ticks().collect();
        assert_eq!(ticks, [(0.0, "1".to_owned()), (100.0, "10".to_owned()), (200.0, "100".to_owned())]);
    }

    #[test]
    fn a_single_time_and_an_odd_name_make_a_valid_plot() {
        let svg = run_times(&[("cardest".to_owned(), vec![("a < b & c".to_owned(), vec![(1.0, 1.0)])])]);
        assert!(svg.contains("a &lt; b &amp; c") && !svg.contains("NaN"));
    }
}
