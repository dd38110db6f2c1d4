//! dhtfs against itself: with delay, with many clients, and at ten times the size.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::thread;
use std::time::{Duration, Instant};

use crate::contest::{Trip, nodes_work, trip, trip_with};
use crate::inputs::{LARGE_BYTES, check};
use crate::peers::{Tool, name};
use crate::process::{Cost, measure, peak_of, run};
use crate::ring::Ring;
use crate::{Bench, MIB, Result, median, scratch};

const ROUND_TRIP: Duration = Duration::from_millis(50);
const CLIENTS: u64 = 32;
const READS: usize = 50;
const IDLE: Duration = Duration::from_secs(30);
/// What a node logs when it takes another for dead.
const SUSPICION: &str = "does not answer";

/// Runs `work` on a new ring of three.
pub fn on_a_ring<T>(
    bench: &Bench,
    round_trip: Option<Duration>,
    work: impl FnOnce(&Ring) -> Result<T>,
) -> Result<T> {
    let directory = bench.directory()?;
    let ring = Ring::start(bench, directory.path(), 3, round_trip)?;
    work(&ring)
}

fn trips(bench: &Bench, input: &Path, round_trip: Option<Duration>) -> Result<Vec<Trip>> {
    let one = |_| on_a_ring(bench, round_trip, |ring| trip(bench, ring, input));
    (0..bench.rounds).map(one).collect()
}

/// Prints the times of `other` beside those of `base`, and the memory that `other` took.
fn compare(title: &str, base: &[Trip], other: &[Trip]) {
    println!("\n{title}; medians of {} and {}", base.len(), other.len());
    let line = |task: &str, seconds: fn(&Trip) -> Option<f64>| {
        let [base, other] = [base, other].map(|trips| median(trips.iter().filter_map(seconds)));
        if base.is_finite() {
            println!(
                "  {task:<10} {base:.2} s, then {other:.2} s: {:.2}x the time",
                other / base
            );
        }
    };
    line("upload", |trip| Some(trip.upload.seconds));
    line("unchanged", |trip| Some(trip.unchanged.as_ref()?.seconds));
    line("download", |trip| Some(trip.download.seconds));
    let costs = other.iter().flat_map(|trip| {
        [&trip.upload, &trip.download]
            .into_iter()
            .chain(&trip.unchanged)
    });
    let client = costs.map(|cost| cost.peak_bytes / MIB).max().unwrap_or(0);
    let node = other
        .iter()
        .map(|trip| trip.server_peak_bytes / MIB)
        .max()
        .unwrap_or(0);
    println!("  the client peaks at {client} MiB, a node at {node} MiB");
}

pub fn delay(bench: &Bench) -> Result<()> {
    let noise = bench.inputs.noise(1, LARGE_BYTES)?;
    for (title, input) in [
        ("512 MiB of noise", &noise),
        ("source tree", &bench.inputs.tree),
    ] {
        let near = trips(bench, input, None)?;
        let far = trips(bench, input, Some(ROUND_TRIP))?;
        compare(
            &format!("{title} on loopback, then at {ROUND_TRIP:?}"),
            &near,
            &far,
        );
    }
    Ok(())
}

/// The smaller input would otherwise be in memory, and the larger only in part.
pub fn ten_times_the_files(bench: &Bench) -> Result<()> {
    let cold_trip = |input: &Path| {
        on_a_ring(bench, None, |ring| {
            trip_with(bench, ring, input, &drop_caches)
        })
    };
    let small: PathBuf = bench.inputs.small_files(100_000)?;
    let base: Vec<Trip> = (0..bench.rounds)
        .map(|_| cold_trip(&small))
        .collect::<Result<_>>()?;
    let input = bench.inputs.small_files(1_000_000)?;
    let title: &str = "100,000 small files, then 1,000,000, with empty caches";
    compare(title, &base, &[cold_trip(&input)?]);
    scratch::remove(&input)
}

fn drop_caches() -> Result<()> {
    rustix::fs::sync();
    fs::write("/proc/sys/vm/drop_caches", "3")
        .map_err(|cause| format!("emptying the kernel's caches needs root: {cause}").into())
}

pub fn ten_times_the_bytes(bench: &Bench) -> Result<()> {
    let base = trips(bench, &bench.inputs.noise(1, LARGE_BYTES)?, None)?;
    let input = bench.inputs.noise(2, 10 * LARGE_BYTES)?;
    on_a_ring(bench, None, |ring| {
        let at_first = memory_at_rest(ring)?;
        compare(
            "512 MiB of noise, then 5 GiB",
            &base,
            &[trip(bench, ring, &input)?],
        );
        let file = File::open(&input)?;
        let mut times = Vec::new();
        for _ in 0..READS {
            let offset = fastrand::u64(..10 * LARGE_BYTES - 4096);
            let mut expected = [0; 4096];
            file.read_exact_at(&mut expected, offset)?;
            let mut cat = ring.command("client");
            cat.arg("cat")
                .arg(name(&input))
                .args(["--length=4096", &format!("--offset={offset}")]);
            let read = run(&mut cat)?;
            if read.stdout != expected {
                return Err(format!("wrong bytes at offset {offset}").into());
            }
            times.push(read.seconds * 1e3);
        }
        let slowest = times.iter().copied().fold(0.0, f64::max);
        println!(
            "  cat of 4 KiB at {READS} random offsets: median {:.0} ms, slowest {slowest:.0} ms",
            median(times)
        );
        println!(
            "  after {IDLE:?} of rest a node has {at_first} MiB before all this, and {} MiB after it",
            memory_at_rest(ring)?
        );
        Ok(())
    })?;
    Ok(fs::remove_file(input)?)
}

/// The most mebibytes that a node has resident once it has been left alone.
fn memory_at_rest(ring: &Ring) -> Result<u64> {
    thread::sleep(IDLE);
    (ring.nodes.iter()).try_fold(0, |most, node| Ok(most.max(node.resident_bytes()? / MIB)))
}

pub fn crowd(bench: &Bench) -> Result<()> {
    let total = 2 * LARGE_BYTES;
    let one = trips(bench, &bench.inputs.noise(3, total)?, None)?;
    let inputs = (0..CLIENTS).map(|client| bench.inputs.noise(100 + client, total / CLIENTS));
    let inputs = inputs.collect::<Result<Vec<_>>>()?;
    let round = |ring: &Ring| {
        let clients = || (0..).map(|n: u64| format!("client{n}")).zip(&inputs);
        clients().try_for_each(|(home, _)| ring.enrol(&home))?;
        let into = bench.directory()?;
        let upload = all_at_once(clients().map(|(home, input)| ring.upload_from(&home, input)))?;
        let download = all_at_once(
            clients().map(|(home, input)| ring.download_to(&home, input, into.path())),
        )?;
        inputs
            .iter()
            .try_for_each(|input| check(input, &into.path().join(name(input))))?;
        let suspicions = fs::read_to_string(ring.log())?.matches(SUSPICION).count();
        Ok((upload, download, peak_of(&ring.nodes)? / MIB, suspicions))
    };
    let rounds = (0..bench.rounds).map(|_| on_a_ring(bench, None, round));
    let rounds = rounds.collect::<Result<Vec<_>>>()?;
    println!(
        "\n1 GiB from one client, then from {CLIENTS} at once; medians of {}",
        bench.rounds
    );
    let line = |task: &str, alone: f64, together: f64| {
        println!(
            "  {task:<10} {alone:.2} s, then {together:.2} s: {:.0}% of the rate",
            100.0 * alone / together
        );
    };
    line(
        "upload",
        median(one.iter().map(|t| t.upload.seconds)),
        median(rounds.iter().map(|r| r.0)),
    );
    line(
        "download",
        median(one.iter().map(|t| t.download.seconds)),
        median(rounds.iter().map(|r| r.1)),
    );
    let peak = rounds.iter().map(|round| round.2).max().unwrap_or(0);
    let suspicions: usize = rounds.iter().map(|round| round.3).sum();
    println!("  a node peaks at {peak} MiB; nodes taken for dead: {suspicions}");
    Ok(())
}

/// The seconds until the last of `commands` has ended.
fn all_at_once(commands: impl Iterator<Item = Command>) -> Result<f64> {
    rustix::fs::sync();
    let started = Instant::now();
    let threads: Vec<_> = commands
        .map(|mut command| thread::spawn(move || run(&mut command)))
        .collect();
    for thread in threads {
        thread.join().map_err(|_| "a client's thread panicked")??;
    }
    Ok(started.elapsed().as_secs_f64())
}

pub fn million_blocks(bench: &Bench) -> Result<()> {
    let input = bench.inputs.million_blocks()?;
    let directory = bench.directory()?;
    let mut ring = Ring::start(bench, directory.path(), 1, None)?;
    let upload = measure(ring.upload(&input, 0).arg("--public"), &ring.nodes)?;
    let blocks = ring.status()?["blocks"].clone();
    let peak = peak_of(&ring.nodes)? / MIB;
    println!(
        "\none node with {blocks} blocks\n  filled in {:.0} s, at a peak of {peak} MiB",
        upload.seconds
    );

    let describe = |task: &str, cost: &Cost| {
        let peak: u64 = cost.peak_bytes / MIB;
        println!(
            "  {task}: {:.1} s in {peak} MiB; {}",
            cost.seconds,
            nodes_work(&[cost])
        );
    };
    describe("upload", &upload);
    // The node writes the last rows of the first upload to its index meanwhile.
    thread::sleep(IDLE);
    describe(
        "unchanged",
        &measure(ring.upload(&input, 1).arg("--public"), &ring.nodes)?,
    );
    describe(
        "check",
        &measure(ring.command("client").arg("check"), &ring.nodes)?,
    );
    describe(
        "prune of nothing",
        &measure(ring.command("client").arg("prune"), &ring.nodes)?,
    );

    ring.nodes.clear();
    let started = Instant::now();
    let mut node = ring.command("node0");
    node.arg("node");
    ring.launch(node)?;
    let read = run(ring
        .command("client")
        .arg("cat")
        .arg(name(&input).join("1555/777777")))?;
    let seconds = started.elapsed().as_secs_f64();
    if read.stdout != fs::read(input.join("1555/777777"))? {
        return Err("a file came back changed".into());
    }
    let peak = peak_of(&ring.nodes)? / MIB;
    println!(
        "  after SIGKILL it has served a file {seconds:.1} s from its start, at a peak of {peak} MiB"
    );
    scratch::remove(&input)
}
