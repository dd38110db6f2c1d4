//! Sampling what the nodes use, from Linux's /proc, and judging whether it levels off.

use std::fmt::{self, Display, Formatter};
use std::fs;
use std::time::Duration;

use crate::cluster::{Cluster, files_under};

const MIB: f64 = (1 << 20) as f64;
const MAX_NODE_MIB: f64 = 256.0;
/// From the middle third of the run to the last, a median may grow by this part and its slack.
const GROWTH: f64 = 0.1;

/// Each gauge's name and slack.
const GAUGES: [(&str, f64); 5] = [
    ("MiB of memory, the node that is never killed", 2.0),
    ("MiB of memory, the largest node", 4.0),
    ("descriptors, the node that is never killed", 2.0),
    ("descriptors, the node with the most", 2.0),
    ("MiB on disk, all nodes", 16.0),
];

pub struct Sample {
    pub at: Duration,
    values: [f64; GAUGES.len()],
    /// The most memory that any live node has had at any moment.
    peak: f64,
}

impl Sample {
    pub fn take(at: Duration, cluster: &Cluster) -> Self {
        let pids: Vec<_> = cluster.nodes.iter().filter_map(|node| node.pid()).collect();
        let most = |of: fn(u32) -> f64| pids.iter().map(|&pid| of(pid)).fold(0.0, f64::max);
        let resident = |pid| memory(pid, "VmRSS:");
        let files = (cluster.nodes.iter()).flat_map(|node| files_under(&node.home.path()));
        let disk: u64 = files.filter_map(|f| Some(f.metadata().ok()?.len())).sum();
        Self {
            at,
            values: [
                resident(pids[0]),
                most(resident),
                descriptors(pids[0]),
                most(descriptors),
                disk as f64 / MIB,
            ],
            peak: most(|pid| memory(pid, "VmHWM:")),
        }
    }
}

impl Display for Sample {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let (seconds, [memory, _, descriptors, _, disk]) = (self.at.as_secs(), self.values);
        write!(
            f,
            "{seconds:5} s: node 0 has {memory:.1} MiB and {descriptors} descriptors; {disk:.0} MiB on all disks"
        )
    }
}

fn memory(pid: u32, field: &str) -> f64 {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix(field));
    let kib = line.expect("a node has died by itself").replace("kB", "");
    kib.trim().parse::<f64>().unwrap() / 1024.0
}

fn descriptors(pid: u32) -> f64 {
    fs::read_dir(format!("/proc/{pid}/fd")).unwrap().count() as f64
}

/// The processor time of the children that have ended.
pub fn children_cpu() -> Duration {
    let stat = fs::read_to_string("/proc/self/stat").unwrap();
    let fields = stat.rsplit_once(')').unwrap().1.split_whitespace();
    // cutime and cstime, in hundredths of a second.
    let ticks = fields.skip(13).take(2).map(|n| n.parse::<u64>().unwrap());
    Duration::from_millis(10 * ticks.sum::<u64>())
}

/// Prints the median of each gauge in each third of the run, and says whether all levelled off.
pub fn judge(samples: &[Sample]) -> bool {
    assert!(samples.len() >= 3, "the run is too short to judge");
    let peak = samples.iter().map(|sample| sample.peak).fold(0.0, f64::max);
    let mut is_level = peak < MAX_NODE_MIB;
    println!("the most memory that a node had: {peak:.1} MiB, of {MAX_NODE_MIB} allowed");
    println!("   first   middle     last  third of the run, medians");
    for (index, (name, slack)) in GAUGES.into_iter().enumerate() {
        let [first, middle, last] = [0, 1, 2].map(|third| {
            let part = &samples[third * samples.len() / 3..(third + 1) * samples.len() / 3];
            let mut values: Vec<_> = part.iter().map(|sample| sample.values[index]).collect();
            values.sort_by(f64::total_cmp);
            values[values.len() / 2]
        });
        let grows = last > middle * (1.0 + GROWTH) + slack;
        let verdict = if grows { "STILL GROWING" } else { "level" };
        println!("{first:8.1} {middle:8.1} {last:8.1}  {name}: {verdict}");
        is_level &= !grows;
    }
    is_level
}
