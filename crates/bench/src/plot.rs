//! The two kinds of plot in the docs, as SVG.

use crate::report::whole;
use crate::statistics::percentile;

const COLORS: [&str; 6] = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"];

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

    fn line(&mut self, (x1, y1): (f64, f64), (x2, y2): (f64, f64), color: &str, width: f64) {
        self.0 += &format!(
            "<line x1='{x1:.1}' y1='{y1:.1}' x2='{x2:.1}' y2='{y2:.1}' stroke='{color}' stroke-width='{width}'/>\n"
        );
    }

    fn dot(&mut self, (x, y): (f64, f64), color: &str, opacity: f64) {
        self.0 +=
            &format!("<circle cx='{x:.1}' cy='{y:.1}' r='3.5' fill='{color}' fill-opacity='{opacity}'/>\n");
    }

    fn text(&mut self, (x, y): (f64, f64), anchor: &str, text: &str) {
        let text = text.replace('&', "&amp;").replace('<', "&lt;");
        self.0 += &format!("<text x='{x:.1}' y='{y:.1}' text-anchor='{anchor}'>{text}</text>\n");
    }

    fn finish(self) -> String {
        self.0 + "</svg>\n"
    }
}

/// For each named series of q-errors, a bar from 1 that thins at the 90th and 99th percentiles.
pub fn q_errors(title: &str, series: &[(String, Vec<f64>)]) -> String {
    let (top, row_height) = (40.0, 26.0);
    let bottom = top + row_height * series.len() as f64;
    let all = series.iter().flat_map(|(_, errors)| errors.iter().copied());
    let axis = LogAxis::covering(all.chain([1.0]), (140.0, 690.0));
    let mut canvas = Canvas::new(720.0, bottom + 52.0);
    canvas.text((360.0, 24.0), "middle", title);
    for (x, label) in axis.ticks() {
        canvas.line((x, top), (x, bottom), "#ddd", 1.0);
        canvas.text((x, bottom + 16.0), "middle", &label);
    }
    for (row, (name, errors)) in series.iter().enumerate() {
        let y = top + row_height * (row as f64 + 0.5);
        let at = |percent| (axis.position(percentile(errors, percent)), y);
        let color = if name == "stock" { COLORS[1] } else { COLORS[0] };
        canvas.text((130.0, y + 4.0), "end", name);
        for (percent, width) in [(100, 1.0), (99, 5.0), (90, 14.0)] {
            canvas.line((axis.position(1.0), y), at(percent), color, width);
        }
        canvas.dot(at(50), "black", 1.0);
    }
    let key = "q-error: median (dot), 90th percentile (bar), 99th (thin bar), maximum (line)";
    canvas.text((400.0, bottom + 40.0), "middle", key);
    canvas.finish()
}

/// A dot for each query of each named series, at (stock's milliseconds, cardest's).
pub fn run_times(series: &[(String, Vec<(f64, f64)>)]) -> String {
    let (left, right, top, bottom) = (70.0, 510.0, 40.0, 480.0);
    let all = || series.iter().flat_map(|(_, points)| points).flat_map(|&(stock, ours)| [stock, ours]);
    let across = LogAxis::covering(all(), (left, right));
    let up = LogAxis::covering(all(), (bottom, top));
    let mut canvas = Canvas::new(720.0, 530.0);
    canvas.text((10.0, 24.0), "start", "cardest (ms)");
    canvas.text((290.0, 518.0), "middle", "stock (ms); below the diagonal, cardest is faster");
    for ((x, label), (y, _)) in across.ticks().zip(up.ticks()) {
        canvas.line((x, top), (x, bottom), "#ddd", 1.0);
        canvas.line((left, y), (right, y), "#ddd", 1.0);
        canvas.text((x, bottom + 16.0), "middle", &label);
        canvas.text((left - 8.0, y + 4.0), "end", &label);
    }
    canvas.line((left, bottom), (right, top), "#555", 1.0);
    for (number, ((name, points), color)) in series.iter().zip(COLORS.iter().cycle()).enumerate() {
        for &(stock, ours) in points {
            canvas.dot((across.position(stock), up.position(ours)), color, 0.5);
        }
        let y = top + 10.0 + 20.0 * number as f64;
        canvas.dot((right + 20.0, y), color, 1.0);
        canvas.text((right + 30.0, y + 4.0), "start", name);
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
    fn exact_estimates_and_odd_names_make_a_valid_plot() {
        let svg = q_errors("a < b & c", &[("auto".to_owned(), vec![1.0, 1.0])]);
        assert!(svg.contains("a &lt; b &amp; c") && !svg.contains("NaN"));
    }
}
