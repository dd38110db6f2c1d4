//! Runs the experiments, and sets their results beside the paper's as Markdown tables.

use std::fmt;

use serde::Serialize;

use super::churn::{self, Churn, Departure};
use super::failures::{self, Failures, NODES};
use super::paths::{self, Path};
use super::testbed::LOOKUPS;
use super::{in_parallel, keys, plot, stretch};
use crate::routing::balance::{self, Balance};

/// Nodes, and the mean path read off the paper's plot.
pub(super) const PAPER_PATHS: [(usize, f64); 3] = [(64, 2.96), (1024, 4.89), (16_384, 6.87)];
const PATH_SIZES: [usize; 6] = [16, 64, 256, 1024, 4096, 16_384];
/// Positions a node, and the 99th percentile of keys over the mean.
const PAPER_KEYS: [(u16, f64); 2] = [(1, 4.8), (20, 1.6)];
/// The share failed, the mean path and the mean timeouts.
const PAPER_FAILURES: [(f64, f64, f64); 6] = [
    (0.0, 3.84, 0.0),
    (0.1, 4.03, 0.60),
    (0.2, 4.22, 1.17),
    (0.3, 4.44, 2.02),
    (0.4, 4.69, 3.23),
    (0.5, 5.09, 5.10),
];
/// The rate, the mean path, the mean timeouts and the wrong lookups in 10,000.
pub(super) const PAPER_CHURN: [(f64, f64, f64, f64); 8] = [
    (0.05, 3.90, 0.05, 0.0),
    (0.10, 3.83, 0.11, 0.0),
    (0.15, 3.84, 0.16, 2.0),
    (0.20, 3.81, 0.23, 5.0),
    (0.25, 3.83, 0.30, 6.0),
    (0.30, 3.91, 0.34, 8.0),
    (0.35, 3.94, 0.42, 16.0),
    (0.40, 4.06, 0.46, 15.0),
];
/// Nodes, candidates for each finger, whether lookups are recursive, and the paper's median
/// stretch with 65,536 nodes. Only the product's way is tried in a large ring, which is slow.
const PAPER_STRETCH: [(usize, usize, bool, Option<f64>); 5] = [
    (1024, 1, false, Some(7.8)),
    (1024, 16, false, Some(3.4)),
    (1024, 1, true, Some(4.5)),
    (1024, 16, true, Some(1.7)),
    (16_384, 30, true, None),
];

/// The paper's Tables II and III, as measured here.
#[derive(Serialize)]
pub struct Tables {
    failures: Vec<Failures>,
    pub(super) churn: Vec<Churn>,
}

/// Every experiment. It displays as Markdown.
pub struct Report {
    pub(super) paths: Vec<Path>,
    keys: Vec<f64>,
    balance: Vec<Balance>,
    pub(super) tables: Tables,
    pub(super) crashes: Vec<Churn>,
    stretch: Vec<f64>,
}

impl Tables {
    /// Runs the two experiments. It fails if a ring does not settle to begin with.
    pub fn measure() -> Result<Tables, String> {
        let failures = all(&PAPER_FAILURES, |row| failures::measure(row.0))?;
        let churn = all(&PAPER_CHURN, |row| {
            churn::measure(NODES, row.0, Departure::Leave)
        })?;
        Ok(Tables { failures, churn })
    }
}

impl Report {
    /// Runs every experiment, naming each to `starting` first.
    pub fn measure(starting: impl Fn(&str)) -> Result<Report, String> {
        starting("path length");
        let paths = all(&PATH_SIZES, |nodes| paths::measure(*nodes, LOOKUPS))?;
        starting("balance");
        let keys = in_parallel(&PAPER_KEYS, |row| keys::measure(row.0));
        let balance = all(&balance::CASES, balance::measure)?;
        starting("failures and churn");
        let tables = Tables::measure()?;
        let crashes = all(&PAPER_CHURN, |row| {
            churn::measure(NODES, row.0, Departure::Crash)
        })?;
        starting("stretch");
        let stretch = all(&PAPER_STRETCH, |it| {
            stretch::measure(it.0, LOOKUPS, it.1, it.2)
        })?;
        Ok(Report {
            paths,
            keys,
            balance,
            tables,
            crashes,
            stretch,
        })
    }

    /// Path length and wrong lookups under churn, as an SVG image.
    pub fn plot(&self) -> String {
        plot::draw(self)
    }

    fn path_rows(&self) -> impl Iterator<Item = String> {
        self.paths.iter().map(|Path { nodes, path, wrong }| {
            let paper = PAPER_PATHS.iter().find(|row| row.0 == *nodes);
            let paper = paper.map_or(String::new(), |row| format!(" ({:.2})", row.1));
            format!("{nodes} | {path:.2}{paper} | {wrong}")
        })
    }

    fn balance_rows(&self) -> impl Iterator<Item = String> {
        balance::CASES.iter().zip(&self.balance).map(|(case, it)| {
            let cell = |ratios: &Vec<f64>| {
                let [median, worst] = [0.5, 1.0].map(|at| super::percentile(ratios.clone(), at));
                format!("{median:.2} / {worst:.2}")
            };
            let cells: Vec<String> = it.fullest.iter().map(cell).collect();
            let ratios = it.fullest.iter().flatten();
            let over = ratios.clone().filter(|ratio| **ratio > 1.25).count();
            let cells = cells.join(" | ");
            let rings = ratios.count();
            format!(
                "{} | {cells} | {over} of {rings} | {} | {:.2}",
                case.name, it.rebalanced, it.moved
            )
        })
    }

    fn failure_rows(&self) -> impl Iterator<Item = String> {
        let rows = self.tables.failures.iter().zip(PAPER_FAILURES);
        rows.map(|(it, (failed, path, timeouts))| {
            let path = format!("{:.2} ({path:.2})", it.path);
            let timeouts = format!("{:.2} ({timeouts:.2})", it.timeouts);
            format!("{failed:.1} | {path} | {timeouts} | {} (0)", it.wrong)
        })
    }

    fn churn_rows(&self) -> impl Iterator<Item = String> {
        let rows = self.tables.churn.iter().zip(&self.crashes).zip(PAPER_CHURN);
        rows.map(|((it, crash), (rate, path, timeouts, wrong))| {
            let leaves = format!(
                "{:.2} ({path:.2}) | {:.2} ({timeouts:.2}) | {} ({wrong})",
                it.path, it.timeouts, it.wrong_per_10000
            );
            let crashes = format!(
                "{:.2} | {:.2} | {}",
                crash.path, crash.timeouts, crash.wrong_per_10000
            );
            format!("{rate:.2} | {leaves} | {crashes}")
        })
    }

    fn stretch_rows(&self) -> impl Iterator<Item = String> {
        let rows = self.stretch.iter().zip(PAPER_STRETCH);
        rows.map(|(median, (nodes, choices, recursive, paper))| {
            let style = if recursive { "recursive" } else { "iterative" };
            let paper = paper.map_or(String::new(), |paper| format!(" ({paper:.1})"));
            format!("{nodes} | {style} | {choices} | {median:.2}{paper}")
        })
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "The paper's figures are in brackets.")?;
        table(
            f,
            "Path length",
            "nodes | mean path | wrong",
            self.path_rows(),
        )?;

        let keys = self.keys.iter().zip(PAPER_KEYS);
        let keys = keys.map(|(it, (positions, paper))| format!("{positions} | {it:.2} ({paper})"));
        table(
            f,
            "Keys per node",
            "positions | 99th percentile ÷ mean",
            keys,
        )?;

        let sizes = balance::SIZES.map(|size| size.to_string()).join(" | ");
        let columns = format!("capacities | {sizes} | over 1.25 | rebalanced | moved");
        let title = "Fullest node ÷ its share, median / worst, by number of nodes";
        table(f, title, &columns, self.balance_rows())?;

        let columns = "share failed | mean path | mean timeouts | wrong";
        table(f, "Table II: failures", columns, self.failure_rows())?;

        let columns = "joins and departures a second | mean path | mean timeouts \
            | wrong per 10,000 | crashes: path | timeouts | wrong per 10,000";
        table(f, "Table III: churn", columns, self.churn_rows())?;

        let columns = "nodes | lookups | candidates a finger | median stretch";
        table(f, "Stretch", columns, self.stretch_rows())
    }
}

fn table(
    f: &mut fmt::Formatter<'_>,
    title: &str,
    columns: &str,
    mut rows: impl Iterator<Item = String>,
) -> fmt::Result {
    let rule = "|---".repeat(columns.split('|').count());
    writeln!(f, "\n### {title}\n\n| {columns} |\n{rule}|")?;
    rows.try_for_each(|row| writeln!(f, "| {row} |"))
}

fn all<T: Sync, R: Send>(
    inputs: &[T],
    run: impl Fn(&T) -> Result<R, String> + Sync,
) -> Result<Vec<R>, String> {
    in_parallel(inputs, run).into_iter().collect()
}
