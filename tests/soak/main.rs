//! The soak run: five nodes under uploads, downloads, jobs, prunes and SIGKILLs, for a long time.
#![cfg(test)]

#[path = "../e2e/support/cluster.rs"]
pub mod cluster;
mod gauges;
#[path = "../bench/src/internet.rs"]
mod internet;
mod job;
mod network;
#[path = "../e2e/support/process.rs"]
pub mod process;
#[path = "../../cli/units.rs"]
#[allow(dead_code, unused_imports, reason = "only durations are read here")]
mod units;
mod workload;

use std::process::ExitCode;
use std::thread::sleep;
use std::time::{Duration, Instant};

use clap::Parser;

use crate::gauges::Sample;
use crate::network::Network;
use crate::workload::Workload;

/// A step is followed by a rest as long as itself, within these bounds.
const MIN_REST: Duration = Duration::from_millis(500);
const MAX_REST: Duration = Duration::from_millis(1500);
const REPORT_EVERY: Duration = Duration::from_secs(60);

/// Fails if an acknowledged version is lost, or if memory, descriptors or disk use keep growing.
#[derive(Parser)]
struct Args {
    /// How long to go on; less than some minutes is too short for memory to level off
    #[arg(long, default_value = "20m", value_parser = units::parse_duration)]
    duration: Duration,
    /// Fixes the files and the order of the steps
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Put each home behind a router, in network namespaces; needs root, nftables and conntrack
    #[arg(long)]
    routers: bool,
}

fn main() -> ExitCode {
    let Args {
        duration,
        seed,
        routers,
    } = Args::parse();
    println!("soaking for {duration:?} with --seed {seed}");
    let mut workload = Workload::start(seed, Network::new(routers));
    let start = Instant::now();
    let mut samples = Vec::new();
    let mut next_report = Duration::ZERO;
    while start.elapsed() < duration {
        let began = Instant::now();
        workload.step();
        sleep(began.elapsed().clamp(MIN_REST, MAX_REST));
        let sample = Sample::take(start.elapsed(), &workload.cluster);
        if sample.at >= next_report {
            println!("{sample}");
            next_report += REPORT_EVERY;
        }
        samples.push(sample);
    }
    println!("{}", workload.finish());
    let cores = gauges::children_cpu().div_duration_f64(start.elapsed());
    println!("the nodes and the client used {cores:.2} cores on average");
    if gauges::judge(&samples) {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    }
}
