//! The benchmark: `cargo run --release -p dhtfs-bench`. `docs/performance.md` gives the method.

mod alone;
mod capped;
mod chart;
mod contest;
mod friends;
mod garage;
mod homes;
mod inputs;
mod internet;
mod mounted;
mod nights;
mod peers;
mod process;
mod relay;
mod ring;
mod scratch;
mod year;

use std::path::{Path, PathBuf};
use std::process::Command;

use clap::{Parser, ValueEnum};

use crate::inputs::Inputs;
use crate::scratch::Scratch;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

const MIB: u64 = 1 << 20;
/// Not a loopback address, to which dhtfs would try packets of other sizes.
const NAMESPACE_ADDRESS: &str = "192.0.2.1";

/// Runs dhtfs on three nodes, and each installed peer, on the same inputs, all on loopback.
#[derive(Parser)]
struct Options {
    /// What to measure [default: everything]
    parts: Vec<Part>,
    /// The binary to measure [default: this checkout's, built for release]
    #[arg(long)]
    binary: Option<PathBuf>,
    /// A real source tree
    #[arg(long, default_value = "/usr/include")]
    tree: PathBuf,
    /// A real tree of at least 100,000 files of all sizes
    #[arg(long, default_value = "/usr")]
    mixed: PathBuf,
    /// Where to work; it needs 40 GB, on a real disk
    #[arg(long, default_value = "target")]
    scratch: PathBuf,
    /// How many runs each median is taken from
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..))]
    rounds: u8,
    /// How many versions the part `year` makes
    #[arg(long, default_value_t = 365)]
    days: u16,
    /// Leave out the other tools
    #[arg(long)]
    no_peers: bool,
    /// Draw the comparisons into this SVG file
    #[arg(long)]
    chart: Option<PathBuf>,
    /// Set when the benchmark has started itself in a network namespace
    #[arg(long, hide = true)]
    in_namespace: bool,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Part {
    /// 512 MiB of noise, beside the peers
    Large,
    /// The source tree, and the same unchanged, beside the peers
    Tree,
    /// 100,000 small files, beside the peers
    Small,
    /// The mixed tree, beside the peers
    Mixed,
    /// A hundred nights that each change 1% of the small files, beside restic; then a rename and a lost cache
    Nights,
    /// `find`, `history`, `du` and the owner's page over a year of versions, beside `restic find`
    Year,
    /// The noise with UDP payloads held to 1452 bytes; needs `unshare` and `ip`
    Mtu,
    /// The noise and the tree at a round trip of 50 ms
    Delay,
    /// 32 clients at once
    Crowd,
    /// The noise and the tree through `dhtfs mount`; needs FUSE
    Mount,
    /// Ten times the bytes, and reads of 4 KiB in them
    Bytes,
    /// Ten times the files, with the kernel's caches emptied; needs root
    Files,
    /// A node with a million blocks, and their backup unchanged
    Million,
    /// A node with a million blocks in 256 MiB, idle and relaying; needs root and nftables
    Capped,
    /// Friends behind routers, on home lines; needs root, nftables, conntrack and wirefilter
    Homes,
}

/// What every part works with.
struct Bench {
    binary: PathBuf,
    scratch: PathBuf,
    inputs: Inputs,
    /// Where the nodes listen.
    address: &'static str,
    rounds: usize,
    with_peers: bool,
}

impl Bench {
    fn directory(&self) -> Result<Scratch> {
        Scratch::within(&self.scratch)
    }
}

fn main() -> Result<()> {
    let options = Options::parse();
    std::fs::create_dir_all(&options.scratch)?;
    let scratch = Scratch::within(&options.scratch.canonicalize()?)?;
    let bench = Bench {
        binary: options
            .binary
            .map_or_else(build, |path| Ok(path.canonicalize()?))?,
        scratch: scratch.path().to_owned(),
        inputs: Inputs::new(
            scratch.path(),
            options.tree.canonicalize()?,
            options.mixed.canonicalize()?,
        ),
        address: if options.in_namespace {
            NAMESPACE_ADDRESS
        } else {
            "127.0.0.1"
        },
        rounds: options.rounds.into(),
        with_peers: !options.no_peers,
    };
    if options.in_namespace {
        process::run(Command::new("ip").args(["link", "set", "lo", "up", "mtu", "1480"]))?;
        process::run(Command::new("ip").args(["address", "add", NAMESPACE_ADDRESS, "dev", "lo"]))?;
        return contest::small_packets(&bench);
    }
    println!("{}", machine()?);
    let parts = match &options.parts[..] {
        [] => Part::value_variants(),
        chosen => chosen,
    };
    let mut races = Vec::new();
    for part in parts {
        match part {
            Part::Large => races.extend(contest::large(&bench)?),
            Part::Tree => races.extend(contest::tree(&bench)?),
            Part::Small => races.extend(contest::small(&bench)?),
            Part::Mixed => races.extend(contest::mixed(&bench)?),
            Part::Nights => nights::measure(&bench)?,
            Part::Year => year::measure(&bench, options.days)?,
            Part::Mtu => in_namespace(&bench)?,
            Part::Delay => alone::delay(&bench)?,
            Part::Crowd => alone::crowd(&bench)?,
            Part::Mount => mounted::beside_download(&bench)?,
            Part::Bytes => alone::ten_times_the_bytes(&bench)?,
            Part::Files => alone::ten_times_the_files(&bench)?,
            Part::Million => alone::million_blocks(&bench)?,
            Part::Capped => capped::measure(&bench)?,
            Part::Homes => homes::measure(&bench)?,
        }
    }
    if let Some(path) = options.chart {
        std::fs::write(path, chart::draw(&races))?;
    }
    Ok(())
}

/// Builds the binary as `cargo install` would.
fn build() -> Result<PathBuf> {
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(["build", "--release", "--locked", "-p", "dhtfs"]);
    if !cargo
        .current_dir(env!("CARGO_MANIFEST_DIR"))
        .status()?
        .success()
    {
        return Err("dhtfs does not build".into());
    }
    let this = std::env::current_exe()?;
    let target = this
        .parent()
        .and_then(Path::parent)
        .ok_or("no target directory")?;
    Ok(target.join("release/dhtfs"))
}

/// A relay that dropped large packets would take CPU from dhtfs, so the kernel sets the limit.
fn in_namespace(bench: &Bench) -> Result<()> {
    let mut command = Command::new("unshare");
    command
        .args(["--net", "--map-root-user"])
        .arg(std::env::current_exe()?);
    command.args(["--in-namespace", "--rounds", &bench.rounds.to_string()]);
    command
        .arg("--binary")
        .arg(&bench.binary)
        .arg("--scratch")
        .arg(&bench.scratch);
    command.args((!bench.with_peers).then_some("--no-peers"));
    if command.status()?.success() {
        Ok(())
    } else {
        Err("the run in a network namespace failed".into())
    }
}

fn machine() -> Result<String> {
    let info = std::fs::read_to_string("/proc/cpuinfo")?;
    let name = info
        .lines()
        .find_map(|line| line.strip_prefix("model name")?.split_once(": "));
    let has = |flag| {
        if info.split_whitespace().any(|word| word == flag) {
            "with"
        } else {
            "without"
        }
    };
    Ok(format!(
        "{} cores of {}, {} SHA extensions, {} AVX-512",
        std::thread::available_parallelism()?,
        name.map_or("an unknown CPU", |(_, name)| name),
        has("sha_ni"),
        has("avx512f"),
    ))
}

fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    let at = |index: usize| values.get(index).copied().unwrap_or(f64::NAN);
    (at(values.len().saturating_sub(1) / 2) + at(values.len() / 2)) / 2.0
}
