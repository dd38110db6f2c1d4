//! What a backup costs as it ages: the bytes of each night, and the space after many.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use fastrand::Rng;
use serde_json::Value;

use crate::alone::on_a_ring;
use crate::inputs::{Inputs, SMALL_BYTES, check, size, walk};
use crate::peers::{Restic, Tool, name};
use crate::process::{self, Cost, is_installed, run};
use crate::ring::Ring;
use crate::{Bench, Result};

const FILES: usize = 100_000;
const NIGHTS: usize = 100;
const CHANGED: usize = FILES / 100;

pub fn measure(bench: &Bench) -> Result<()> {
    let directory = bench.directory()?;
    let inputs: Inputs = Inputs::new(directory.path(), PathBuf::new(), PathBuf::new());
    let input: PathBuf = inputs.small_files(FILES as u64)?;
    let has_restic: bool = bench.with_peers && is_installed("restic");
    let restic: Option<Restic> = has_restic
        .then(|| Restic::start(directory.path()))
        .transpose()?;
    println!("\n{NIGHTS} nights, each with {CHANGED} of {FILES} small files rewritten");
    on_a_ring(bench, None, |ring| {
        age(ring, restic.as_ref(), &input)?;
        let into = bench.directory()?;
        let download: Cost =
            process::measure(&mut ring.download(&input, into.path()), &ring.nodes)?;
        check(&input, &into.path().join(name(&input)))?;
        println!(
            "  the last version downloads in {:.1} s, with traffic of {:.2}x its size",
            download.seconds,
            download.traffic_bytes as f64 / (FILES * SMALL_BYTES) as f64
        );
        rearrange(ring, &input)
    })
}

/// Backs up night after night, and then forgets all but the last.
fn age(ring: &Ring, restic: Option<&Restic>, input: &Path) -> Result<()> {
    let mut files: Vec<PathBuf> = Vec::new();
    walk(input, &mut |path, _| {
        files.push(path.to_owned());
        Ok(())
    })?;
    files.sort();
    let added_by_restic = || -> Result<f64> {
        let Some(restic) = restic else {
            return Ok(f64::NAN);
        };
        let before: u64 = size(&restic.one_copy())?.1;
        run(&mut restic.upload(input, 0))?;
        Ok((size(&restic.one_copy())?.1 - before) as f64)
    };
    sent(ring, input)?;
    added_by_restic()?;
    let fresh: f64 = live_bytes(ring)?;

    let mut rng: Rng = Rng::with_seed(1);
    let mut bytes: Vec<u8> = vec![0; SMALL_BYTES];
    let mut nights: Vec<(f64, f64)> = Vec::new();
    for _ in 0..NIGHTS {
        rng.shuffle(&mut files);
        for file in &files[..CHANGED] {
            rng.fill(&mut bytes);
            fs::write(file, &bytes)?;
        }
        nights.push((sent(ring, input)?, added_by_restic()?));
    }
    let mean = |of: fn(&(f64, f64)) -> f64| nights.iter().map(of).sum::<f64>() / NIGHTS as f64;
    for (title, (ours, theirs)) in [
        ("the first night", nights[0]),
        ("on average", (mean(|it| it.0), mean(|it| it.1))),
    ] {
        println!(
            "  {title}, dhtfs sends {:.1} MB and restic adds {:.1} MB: {:.2}x",
            ours / 1e6,
            theirs / 1e6,
            ours / theirs
        );
    }
    println!(
        "  the dearest night sends {:.1} MB",
        nights.iter().map(|it| it.0).fold(0.0, f64::max) / 1e6
    );
    run(ring.command("client").args(["forget", "--keep-last", "1"]))?;
    run(ring.command("client").arg("prune"))?;
    println!(
        "  with all but the last forgotten, a node holds {:.2}x what the first upload took",
        live_bytes(ring)? / fresh
    );
    Ok(())
}

/// Uploads the aged tree after changes that leave its files' bytes as they are.
fn rearrange(ring: &Ring, input: &Path) -> Result<()> {
    let report = |title: &str, input: &Path| -> Result<()> {
        let bytes: f64 = sent(ring, input)?;
        println!(
            "  {title} sends {:.1} MB, {:.1}% of the size",
            bytes / 1e6,
            100.0 * bytes / (FILES * SMALL_BYTES) as f64
        );
        Ok(())
    };
    let renamed: PathBuf = input.with_file_name("renamed");
    let inner: PathBuf = input.with_file_name("inner");
    fs::rename(input, &inner)?;
    fs::create_dir(input)?;
    fs::rename(&inner, input.join("inner"))?;
    report("moving everything into a new directory", input)?;
    fs::remove_dir_all(ring.home("client").join("cache"))?;
    report("losing the cache", input)?;
    fs::rename(input, &renamed)?;
    report("renaming the top directory", &renamed)
}

/// Uploads `input`, and returns the bytes of the blocks that were sent.
fn sent(ring: &Ring, input: &Path) -> Result<f64> {
    let mut command: Command = ring.upload(input, 0);
    let result: Value = serde_json::from_slice(&run(command.arg("--json"))?.stdout)?;
    Ok(result["uploads"][0]["sent_bytes"]
        .as_f64()
        .ok_or("no sent_bytes")?)
}

fn live_bytes(ring: &Ring) -> Result<f64> {
    Ok(ring.status()?["nodes"][0]["bytes"]
        .as_f64()
        .ok_or("no bytes")?)
}
