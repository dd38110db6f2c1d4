//! Draws two of the results as one SVG image.

use super::Report;
use super::churn::Churn;
use super::report::{PAPER_CHURN, PAPER_PATHS};

const PANEL_WIDTH: f64 = 440.0;
const HEIGHT: f64 = 320.0;
/// The edges of the area that the lines are drawn in, within a panel.
const LEFT: f64 = 45.0;
const RIGHT: f64 = 415.0;
const TOP: f64 = 40.0;
const BOTTOM: f64 = 270.0;
const GRID_LINES: u32 = 4;
const COLOURS: [&str; 3] = ["#888888", "#0b62a4", "#c8581b"];

struct Panel {
    title: &'static str,
    x_label: &'static str,
    x_ticks: Vec<(f64, String)>,
    lines: Vec<(&'static str, Vec<(f64, f64)>)>,
}

pub fn draw(report: &Report) -> String {
    let log = |nodes: usize| (nodes as f64).log2();
    let measured = report.paths.iter();
    let ticks = measured
        .clone()
        .map(|it| (log(it.nodes), it.nodes.to_string()));
    let paths = Panel {
        title: "Mean path of a lookup",
        x_label: "nodes",
        x_ticks: ticks.collect(),
        lines: vec![
            ("paper", PAPER_PATHS.map(|it| (log(it.0), it.1)).into()),
            (
                "dhtfs",
                measured.map(|it| (log(it.nodes), it.path)).collect(),
            ),
        ],
    };
    let wrong = |rows: &[Churn]| {
        rows.iter()
            .map(|it| (it.rate, it.wrong_per_10000))
            .collect()
    };
    let churn = Panel {
        title: "Wrong lookups per 10,000",
        x_label: "joins and departures a second, among 1,000 nodes",
        x_ticks: PAPER_CHURN.map(|it| (it.0, format!("{:.2}", it.0))).into(),
        lines: vec![
            ("paper", PAPER_CHURN.map(|it| (it.0, it.3)).into()),
            ("dhtfs", wrong(&report.tables.churn)),
            ("dhtfs, crashes for leaves", wrong(&report.crashes)),
        ],
    };
    let left = paths.draw();
    let right = churn.draw();
    let width = 2.0 * PANEL_WIDTH;
    format!(
        r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {HEIGHT}" font-family="sans-serif" font-size="12">
<rect width="{width}" height="{HEIGHT}" fill="white"/>
{left}
<g transform="translate({PANEL_WIDTH} 0)">
{right}
</g>
</svg>
"#
    )
}

impl Panel {
    fn draw(&self) -> String {
        let ticks = self.x_ticks.iter().map(|tick| tick.0);
        let first = ticks.clone().fold(f64::INFINITY, f64::min);
        let last = ticks.fold(f64::NEG_INFINITY, f64::max);
        let values = self.lines.iter().flat_map(|line| &line.1).map(|it| it.1);
        let step = (values.fold(1.0, f64::max) / f64::from(GRID_LINES)).ceil();
        let x = |value: f64| LEFT + (RIGHT - LEFT) * (value - first) / (last - first);
        let y = |value: f64| BOTTOM - (BOTTOM - TOP) * value / (step * f64::from(GRID_LINES));

        let middle = (LEFT + RIGHT) / 2.0;
        let mut shapes = vec![
            text(middle, TOP - 18.0, "middle", "black", self.title),
            text(middle, BOTTOM + 38.0, "middle", "black", self.x_label),
        ];
        for value in (0..=GRID_LINES).map(|line| step * f64::from(line)) {
            let y = y(value);
            shapes.push(format!(
                r##"<path d="M{LEFT} {y:.1}H{RIGHT}" stroke="#ddd"/>"##
            ));
            shapes.push(text(
                LEFT - 8.0,
                y + 4.0,
                "end",
                "black",
                &value.to_string(),
            ));
        }
        for (value, label) in &self.x_ticks {
            shapes.push(text(x(*value), BOTTOM + 18.0, "middle", "black", label));
        }
        for (row, ((name, points), colour)) in self.lines.iter().zip(COLOURS).enumerate() {
            let points = points.iter().map(|point| (x(point.0), y(point.1)));
            let line: String = points
                .clone()
                .map(|(x, y)| format!("{x:.1},{y:.1} "))
                .collect();
            shapes.push(format!(
                r#"<polyline points="{line}" fill="none" stroke="{colour}" stroke-width="2"/>"#
            ));
            let dot =
                |(x, y)| format!(r#"<circle cx="{x:.1}" cy="{y:.1}" r="3" fill="{colour}"/>"#);
            shapes.extend(points.map(dot));
            let below = 16.0 * (row + 1) as f64;
            shapes.push(text(LEFT + 8.0, TOP + below, "start", colour, name));
        }
        shapes.join("\n")
    }
}

fn text(x: f64, y: f64, anchor: &str, colour: &str, words: &str) -> String {
    format!(r#"<text x="{x:.1}" y="{y:.1}" text-anchor="{anchor}" fill="{colour}">{words}</text>"#)
}
