//! Repeats the Chord paper's experiments in the simulator, and prints them beside its figures.

use std::error::Error;
use std::fs;
use std::io::{Write, stdout};
use std::path::PathBuf;

use clap::Parser;
use dhtfs_sim::routing::paper::{Report, Tables};

/// Repeats the Chord paper's experiments on the shipped ring protocol.
#[derive(Parser)]
struct Options {
    /// Run only Tables II and III, and print them as JSON
    #[arg(long)]
    json: bool,
    /// Also write a plot of the results to this SVG file
    #[arg(long, value_name = "FILE", conflicts_with = "json")]
    plot: Option<PathBuf>,
}

fn main() -> Result<(), Box<dyn Error>> {
    let options = Options::parse();
    if options.json {
        writeln!(stdout(), "{}", serde_json::to_string(&Tables::measure()?)?)?;
        return Ok(());
    }
    let report = Report::measure(|experiment| eprintln!("measuring {experiment}"))?;
    write!(stdout(), "{report}")?;
    if let Some(path) = options.plot {
        fs::write(&path, report.plot()).map_err(|cause| format!("{}: {cause}", path.display()))?;
    }
    Ok(())
}
