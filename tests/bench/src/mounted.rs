//! Copying out of `dhtfs mount`, beside `dhtfs download`.

use std::path::Path;
use std::process::Command;

use crate::alone::on_a_ring;
use crate::contest::trip;
use crate::inputs::{LARGE_BYTES, check};
use crate::peers::name;
use crate::process::{Server, measure};
use crate::ring::Ring;
use crate::{Bench, MIB, Result, median};

pub fn beside_download(bench: &Bench) -> Result<()> {
    let noise = bench.inputs.noise(1, LARGE_BYTES)?;
    println!(
        "\ndownload, then a copy out of a new mount; medians of {}",
        bench.rounds
    );
    for (title, input) in [("noise", &noise), ("tree", &bench.inputs.tree)] {
        let round = |ring: &Ring| Ok((trip(bench, ring, input)?, copy_out(bench, ring, input)?));
        let rounds = (0..bench.rounds).map(|_| on_a_ring(bench, None, round));
        let rounds = rounds.collect::<Result<Vec<_>>>()?;
        let download = median(rounds.iter().map(|(trip, _)| trip.download.seconds));
        let mounted = median(rounds.iter().map(|(_, (seconds, _))| *seconds));
        let peak = rounds.iter().map(|(_, (_, peak))| peak / MIB).max();
        println!(
            "  {title:<10} {download:.2} s, then {mounted:.2} s: {:.0}% of the rate; the mount peaks at {} MiB",
            100.0 * download / mounted,
            peak.unwrap_or(0),
        );
    }
    Ok(())
}

/// The seconds until a copy is on the disk, as a download is, and the mount's peak of memory.
fn copy_out(bench: &Bench, ring: &Ring, input: &Path) -> Result<(f64, u64)> {
    let point = bench.directory()?;
    let into = bench.directory()?;
    let mut mount = Server::start(ring.command("client").arg("mount").arg(point.path()))?;
    mount.first_line()?;
    let stored = point.path().join(name(input)).join("1");
    let copy = into.path().join("copy");
    let mut command = Command::new("sh");
    command.args(["-c", r#"cp -a "$0" "$1" && sync -f "$1""#]);
    let copied = measure(command.arg(stored).arg(&copy), &[]);
    let peak = mount.peak_bytes();
    mount.stop()?;
    check(input, &copy)?;
    Ok((copied?.seconds, peak?))
}
