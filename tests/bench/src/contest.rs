//! The same input through dhtfs and each installed peer, in turn, round after round.

use std::path::Path;

use crate::garage::Garage;
use crate::inputs::{LARGE_BYTES, check, size};
use crate::peers::{Borg, Restic, Tool, name};
use crate::process::{Cost, is_installed, measure, peak_of};
use crate::ring::Ring;
use crate::{Bench, MIB, Result, median};

#[derive(Clone, Copy, PartialEq)]
enum Entrant {
    Dhtfs,
    Restic,
    Borg,
    Garage,
}

/// The median seconds of each tool at one task, dhtfs first.
pub struct Race {
    pub title: String,
    pub seconds: Vec<(&'static str, f64)>,
}

/// One tool's way there and back with one input.
pub struct Trip {
    pub upload: Cost,
    pub unchanged: Option<Cost>,
    pub download: Cost,
    pub stored_bytes: u64,
    pub server_peak_bytes: u64,
}

pub fn large(bench: &Bench) -> Result<Vec<Race>> {
    let peers = [Entrant::Restic, Entrant::Borg, Entrant::Garage];
    hold(
        bench,
        "512 MiB of noise",
        &bench.inputs.noise(1, LARGE_BYTES)?,
        &peers,
    )
}

pub fn small_packets(bench: &Bench) -> Result<()> {
    let input = bench.inputs.noise(1, LARGE_BYTES)?;
    hold(
        bench,
        "512 MiB of noise, MTU 1452",
        &input,
        &[Entrant::Restic],
    )
    .map(drop)
}

/// Garage sits out the trees: it takes minutes over them, and is no tool for them.
pub fn tree(bench: &Bench) -> Result<Vec<Race>> {
    hold(
        bench,
        "source tree",
        &bench.inputs.tree,
        &[Entrant::Restic, Entrant::Borg],
    )
}

pub fn small(bench: &Bench) -> Result<Vec<Race>> {
    let input = bench.inputs.small_files(100_000)?;
    hold(
        bench,
        "100,000 small files",
        &input,
        &[Entrant::Restic, Entrant::Borg],
    )
}

/// Uploads `input`, a tree twice, then downloads it and checks every byte.
pub fn trip(bench: &Bench, tool: &dyn Tool, input: &Path) -> Result<Trip> {
    let servers = tool.servers();
    let into = bench.directory()?;
    let upload = measure(&mut tool.upload(input, 0), servers)?;
    let unchanged = input
        .is_dir()
        .then(|| measure(&mut tool.upload(input, 1), servers));
    let download = measure(&mut tool.download(input, into.path()), servers)?;
    check(input, &into.path().join(name(input)))?;
    Ok(Trip {
        upload,
        unchanged: unchanged.transpose()?,
        download,
        stored_bytes: size(&tool.one_copy())?.1,
        server_peak_bytes: peak_of(servers)?,
    })
}

fn hold(bench: &Bench, title: &str, input: &Path, peers: &[Entrant]) -> Result<Vec<Race>> {
    // Reading it once puts it in the page cache for whoever goes first.
    check(input, input)?;
    let (files, bytes) = size(input)?;
    println!(
        "\n{title}: {files} files, {:.1} MB; medians of {}",
        bytes as f64 / 1e6,
        bench.rounds
    );
    let mut results = vec![(Entrant::Dhtfs, Vec::new())];
    for &peer in peers.iter().filter(|_| bench.with_peers) {
        match peer
            .programs()
            .iter()
            .find(|program| !is_installed(program))
        {
            Some(program) => println!("  {program} is not installed"),
            None => results.push((peer, Vec::new())),
        }
    }
    for _ in 0..bench.rounds {
        for (entrant, trips) in &mut results {
            let directory = bench.directory()?;
            let tool = entrant.start(bench, directory.path())?;
            trips.push(trip(bench, &*tool, input)?);
        }
    }
    Ok(report(title, bytes as f64, &results))
}

fn report(title: &str, bytes: f64, results: &[(Entrant, Vec<Trip>)]) -> Vec<Race> {
    type Task = (&'static str, fn(&Trip) -> Option<&Cost>);
    let tasks: [Task; 3] = [
        ("upload", |trip| Some(&trip.upload)),
        ("unchanged", |trip| trip.unchanged.as_ref()),
        ("download", |trip| Some(&trip.download)),
    ];
    println!("  task       tool    seconds (least-most)     MB/s  CPU s/GB  client MiB  dhtfs is");
    let mut races = Vec::new();
    for (task, cost_of) in tasks {
        let mut race = Race {
            title: format!("{title}: {task}"),
            seconds: Vec::new(),
        };
        for (entrant, trips) in results {
            let costs: Vec<&Cost> = trips.iter().filter_map(cost_of).collect();
            let Some(peak) = costs.iter().map(|cost| cost.peak_bytes / MIB).max() else {
                continue;
            };
            let times = || costs.iter().map(|cost| cost.seconds);
            let seconds = median(times());
            let cpu = median(costs.iter().map(|c| c.cpu_seconds));
            let spread = format!(
                "({:.2}-{:.2})",
                times().fold(f64::MAX, f64::min),
                times().fold(0.0, f64::max)
            );
            let ratio = race
                .seconds
                .first()
                .map(|(_, ours)| format!("{:.2}x as fast", seconds / ours));
            println!(
                "  {task:<10} {:<7} {seconds:>7.2} {spread:<14} {:>6.0} {:>9.1} {peak:>11}  {}",
                entrant.name(),
                bytes / 1e6 / seconds,
                cpu / (bytes / 1e9),
                ratio.unwrap_or_default(),
            );
            race.seconds.push((entrant.name(), seconds));
        }
        races.extend((!race.seconds.is_empty()).then_some(race));
    }
    for (entrant, trips) in results {
        let stored = median(trips.iter().map(|trip| trip.stored_bytes as f64));
        let name = entrant.name();
        let share = stored / bytes;
        print!(
            "  one copy   {name:<7} {:>7.1} MB, {share:.3}x the input",
            stored / 1e6
        );
        match trips.iter().map(|trip| trip.server_peak_bytes / MIB).max() {
            Some(peak @ 1..) => println!("; a node peaks at {peak} MiB"),
            _ => println!(),
        }
    }
    races
}

impl Entrant {
    fn name(self) -> &'static str {
        match self {
            Self::Dhtfs => "dhtfs",
            Self::Restic => "restic",
            Self::Borg => "Borg",
            Self::Garage => "Garage",
        }
    }

    fn programs(self) -> &'static [&'static str] {
        match self {
            Self::Dhtfs => &[],
            Self::Restic => &["restic"],
            Self::Borg => &["borg"],
            Self::Garage => &["garage", "rclone"],
        }
    }

    fn start(self, bench: &Bench, directory: &Path) -> Result<Box<dyn Tool>> {
        Ok(match self {
            Self::Dhtfs => Box::new(Ring::start(&bench.binary, directory, 3, None)?),
            Self::Restic => Box::new(Restic::start(directory)?),
            Self::Borg => Box::new(Borg::start(directory)?),
            Self::Garage => Box::new(Garage::start(directory)?),
        })
    }
}
