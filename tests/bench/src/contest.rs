//! The same input through dhtfs and each installed peer, in turn, round after round.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use crate::garage::Garage;
use crate::inputs::{LARGE_BYTES, check, size};
use crate::peers::{Borg, Bupstash, Restic, ResticThrice, Rustic, Tool, name};
use crate::process::{Cost, is_installed, measure, peak_of};
use crate::ring::Ring;
use crate::{Bench, MIB, Result, median};

/// A node saves an upload's last rows to its index within this long. Those writes are not the next
/// upload's.
const CHECKPOINT_DELAY: Duration = Duration::from_secs(7);

#[derive(Clone, Copy, PartialEq)]
enum Entrant {
    Dhtfs,
    Restic,
    ResticThrice,
    Borg,
    Rustic,
    Bupstash,
    Garage,
}

/// Garage sits out the trees: it takes minutes over them, and is no tool for them.
const BACKUP_TOOLS: [Entrant; 5] = [
    Entrant::Restic,
    Entrant::Borg,
    Entrant::Rustic,
    Entrant::Bupstash,
    Entrant::ResticThrice,
];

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
    pub check: Option<Cost>,
    pub prune: Option<Cost>,
    pub stored_bytes: u64,
    pub server_peak_bytes: u64,
}

pub fn large(bench: &Bench) -> Result<Vec<Race>> {
    let peers: Vec<Entrant> = BACKUP_TOOLS.into_iter().chain([Entrant::Garage]).collect();
    let input: PathBuf = bench.inputs.noise(1, LARGE_BYTES)?;
    let races: Vec<Race> = hold(bench, "512 MiB of noise", &input, &peers)?;
    let alone = |copies: usize| {
        let rounds = (0..bench.rounds).map(|_| write_alone(bench, &input, copies));
        rounds.collect::<Result<Vec<f64>>>().map(median)
    };
    println!(
        "  the disk alone takes {:.2} s for three synced copies, and {:.2} s for one",
        alone(3)?,
        alone(1)?
    );
    Ok(races)
}

/// The seconds that it takes to write and sync `copies` of a file that is in the page cache.
fn write_alone(bench: &Bench, input: &Path, copies: usize) -> Result<f64> {
    let directory = bench.directory()?;
    let mut command: Command = Command::new("sh");
    let script: &str = r#"for n in $(seq "$2"); do dd status=none bs=4M oflag=direct if="$0" of="$1/$n" || exit; done"#;
    command
        // From huge pages, as a node writes.
        .env("GLIBC_TUNABLES", "glibc.malloc.hugetlb=1")
        .args(["-c", script])
        .arg(input)
        .arg(directory.path())
        .arg(copies.to_string());
    Ok(measure(&mut command, &[])?.seconds)
}

pub fn tree(bench: &Bench) -> Result<Vec<Race>> {
    hold(bench, "source tree", &bench.inputs.tree, &BACKUP_TOOLS)
}

pub fn small(bench: &Bench) -> Result<Vec<Race>> {
    hold(
        bench,
        "100,000 small files",
        &bench.inputs.small_files(100_000)?,
        &BACKUP_TOOLS,
    )
}

pub fn mixed(bench: &Bench) -> Result<Vec<Race>> {
    hold(bench, "mixed tree", &bench.inputs.mixed, &BACKUP_TOOLS)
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

/// Uploads `input`, a tree twice, then downloads it and checks every byte.
pub fn trip(bench: &Bench, tool: &dyn Tool, input: &Path) -> Result<Trip> {
    trip_with(bench, tool, input, &|| Ok(()))
}

/// A [`trip`] that calls `prepare` before each timed command.
pub fn trip_with(
    bench: &Bench,
    tool: &dyn Tool,
    input: &Path,
    prepare: &dyn Fn() -> Result<()>,
) -> Result<Trip> {
    let servers = tool.servers();
    let timed = |mut command: Command| prepare().and_then(|()| measure(&mut command, servers));
    let into = bench.directory()?;
    let upload = timed(tool.upload(input, 0))?;
    if input.is_dir() && !servers.is_empty() {
        std::thread::sleep(CHECKPOINT_DELAY);
    }
    let unchanged = input.is_dir().then(|| timed(tool.upload(input, 1)));
    let download = timed(tool.download(input, into.path()))?;
    check(input, &into.path().join(name(input)))?;
    Ok(Trip {
        upload,
        unchanged: unchanged.transpose()?,
        download,
        check: None,
        prune: None,
        stored_bytes: size(&tool.one_copy())?.1,
        server_peak_bytes: peak_of(servers)?,
    })
}

fn hold(bench: &Bench, title: &str, input: &Path, peers: &[Entrant]) -> Result<Vec<Race>> {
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
            // Reading it puts it in the page cache, which the last entrant may have emptied.
            check(input, input)?;
            let mut trip: Trip = trip(bench, &*tool, input)?;
            if input.is_dir() {
                let timed = |mut command: Command| measure(&mut command, tool.servers());
                trip.check = tool.check().map(timed).transpose()?;
                trip.prune = tool
                    .prune_after_removing(input, 2)?
                    .map(timed)
                    .transpose()?;
            }
            trips.push(trip);
        }
    }
    Ok(report(title, bytes as f64, &results))
}

fn report(title: &str, bytes: f64, results: &[(Entrant, Vec<Trip>)]) -> Vec<Race> {
    type Task = (&'static str, fn(&Trip) -> Option<&Cost>);
    let tasks: [Task; 5] = [
        ("upload", |trip| Some(&trip.upload)),
        ("unchanged", |trip| trip.unchanged.as_ref()),
        ("download", |trip| Some(&trip.download)),
        ("check", |trip| trip.check.as_ref()),
        ("prune all", |trip| trip.prune.as_ref()),
    ];
    println!("  task       tool      seconds (least-most)     MB/s  own CPU s/GB  MiB  dhtfs is");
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
                "  {task:<10} {:<9} {seconds:>7.2} {spread:<14} {:>6.0} {:>13.1} {peak:>4}  {}",
                entrant.name(),
                bytes / 1e6 / seconds,
                cpu / (bytes / 1e9),
                ratio.unwrap_or_default(),
            );
            if costs.iter().any(|cost| !cost.servers.is_empty()) {
                println!("{:>23}{}", "", nodes_work(&costs));
            }
            race.seconds.push((entrant.name(), seconds));
        }
        let is_drawn: bool = !race.seconds.is_empty() && !matches!(task, "check" | "prune all");
        races.extend(is_drawn.then_some(race));
    }
    for (entrant, trips) in results {
        let stored = median(trips.iter().map(|trip| trip.stored_bytes as f64));
        let name = entrant.name();
        let share = stored / bytes;
        print!(
            "  one copy   {name:<9} {:>7.1} MB, {share:.3}x the input",
            stored / 1e6
        );
        match trips.iter().map(|trip| trip.server_peak_bytes / MIB).max() {
            Some(peak @ 1..) => println!("; a node peaks at {peak} MiB"),
            _ => println!(),
        }
    }
    races
}

/// What the busiest node did, and what was sent, as medians.
pub fn nodes_work(costs: &[&Cost]) -> String {
    format!(
        "a node takes {:.2} CPU s and writes {:.3} MB; traffic is {:.3} MB",
        median(costs.iter().map(|cost| cost.busiest_server().cpu_seconds)),
        median(
            costs
                .iter()
                .map(|cost| cost.busiest_server().written_bytes as f64 / 1e6)
        ),
        median(costs.iter().map(|cost| cost.traffic_bytes as f64 / 1e6)),
    )
}

impl Entrant {
    fn name(self) -> &'static str {
        match self {
            Self::Dhtfs => "dhtfs",
            Self::Restic => "restic",
            Self::ResticThrice => "restic ×3",
            Self::Borg => "Borg",
            Self::Rustic => "rustic",
            Self::Bupstash => "bupstash",
            Self::Garage => "Garage",
        }
    }

    fn programs(self) -> &'static [&'static str] {
        match self {
            Self::Dhtfs => &[],
            Self::Restic | Self::ResticThrice => &["restic"],
            Self::Rustic => &["rustic"],
            Self::Bupstash => &["bupstash"],
            Self::Borg => &["borg"],
            Self::Garage => &["garage", "rclone"],
        }
    }

    fn start(self, bench: &Bench, directory: &Path) -> Result<Box<dyn Tool>> {
        Ok(match self {
            Self::Dhtfs => Box::new(Ring::start(bench, directory, 3, None)?),
            Self::Restic => Box::new(Restic::start(directory)?),
            Self::ResticThrice => Box::new(ResticThrice::start(directory)?),
            Self::Rustic => Box::new(Rustic::start(directory)?),
            Self::Bupstash => Box::new(Bupstash::start(directory)?),
            Self::Borg => Box::new(Borg::start(directory)?),
            Self::Garage => Box::new(Garage::start(directory)?),
        })
    }
}
