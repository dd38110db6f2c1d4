//! Looking through a year of versions.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Instant;

use fastrand::Rng;
use serde_json::Value;

use crate::alone::on_a_ring;
use crate::inputs::{Inputs, walk};
use crate::peers::{Restic, Tool, name};
use crate::process::{Cost, Server, is_installed, run};
use crate::ring::Ring;
use crate::{Bench, MIB, Result};

const FILES: u64 = 100_000;
const CHANGED: usize = 100;
/// A directory's pages take the same room whatever the size of its files, if those are packed.
const FILE_BYTES: usize = 1000;
/// One file of each version has this name.
const SOUGHT: &str = "77777";

pub fn measure(bench: &Bench, days: u16) -> Result<()> {
    let directory = bench.directory()?;
    let inputs: Inputs = Inputs::new(directory.path(), PathBuf::new(), PathBuf::new());
    let input: PathBuf = inputs.files(FILES, FILE_BYTES..FILE_BYTES + 1)?;
    let has_restic: bool = bench.with_peers && is_installed("restic");
    let restic: Option<Restic> = has_restic
        .then(|| Restic::start(directory.path()))
        .transpose()?;
    println!("\n{days} versions of {FILES} files, with {CHANGED} changed in each");
    on_a_ring(bench, None, |ring| {
        let sought: String = age(ring, restic.as_ref(), &input, days)?;
        let dhtfs = |args: &[&str]| {
            report(
                &args.join(" "),
                ring.command("client").arg("--json").args(args),
            )
        };
        let found: Value = serde_json::from_slice(&dhtfs(&["find", SOUGHT])?.stdout)?;
        if found["matches"][0]["versions"].as_array().map(Vec::len) != Some(days.into()) {
            return Err(format!("find gave {found}").into());
        }
        if let Some(restic) = &restic {
            let found: Cost = report("restic find", restic.command().args(["find", SOUGHT]))?;
            if found.text().matches(&sought).count() != usize::from(days) {
                return Err("restic has not found it in every snapshot".into());
            }
        }
        dhtfs(&["history", &sought])?;
        let name: String = name(&input).display().to_string();
        let usage: Value = serde_json::from_slice(&dhtfs(&["du", &name])?.stdout)?;
        run(ring.command("client").args(["rm", &format!("{name}@1")]))?;
        let pruned: Value = serde_json::from_slice(&dhtfs(&["prune"])?.stdout)?;
        println!(
            "  du said that version 1 frees {} bytes, and prune released {}",
            usage["usage"][0]["frees_bytes"], pruned["bytes"]
        );
        // This comes last: a child's peak starts at what this process holds, and the output is long.
        dhtfs(&["find", "*"])?;
        open_long_directory(ring, directory.path())
    })
}

/// Makes the versions, and returns `NAME/path` of the sought file.
fn age(ring: &Ring, restic: Option<&Restic>, input: &Path, days: u16) -> Result<String> {
    let mut files: Vec<PathBuf> = Vec::new();
    walk(input, &mut |path, _| {
        files.push(path.to_owned());
        Ok(())
    })?;
    files.sort();
    let mut rng: Rng = Rng::with_seed(1);
    let mut bytes: Vec<u8> = vec![0; FILE_BYTES];
    for _ in 0..days {
        for file in rng.choose_multiple(&files, CHANGED) {
            rng.fill(&mut bytes);
            fs::write(file, &bytes)?;
        }
        run(&mut ring.upload(input, 0))?;
        if let Some(restic) = restic {
            run(&mut restic.upload(input, 0))?;
        }
    }
    let sought: &PathBuf = files
        .iter()
        .find(|it| it.ends_with(SOUGHT))
        .ok_or("no such file")?;
    Ok(name(input)
        .join(sought.strip_prefix(input)?)
        .display()
        .to_string())
}

fn report(title: &str, command: &mut Command) -> Result<Cost> {
    let cost: Cost = run(command)?;
    println!(
        "  {title}: {:.2} s, {} MiB",
        cost.seconds,
        cost.peak_bytes / MIB
    );
    Ok(cost)
}

/// Times the owner's page for a directory that has all the files.
fn open_long_directory(ring: &Ring, scratch: &Path) -> Result<()> {
    let long: PathBuf = scratch.join("long");
    fs::create_dir(&long)?;
    (0..FILES).try_for_each(|file| fs::write(long.join(file.to_string()), file.to_string()))?;
    let uploaded: Value =
        serde_json::from_slice(&run(ring.upload(&long, 0).arg("--json"))?.stdout)?;
    let id: &str = uploaded["uploads"][0]["id"].as_str().ok_or("no id")?;
    let mut ui: Server = Server::start(ring.command("client").arg("ui"))?;
    let line: String = ui.first_line()?;
    let url: &str = line.trim().trim_start_matches("listening on http://");
    let (host, query): (&str, &str) = url.split_once('/').ok_or("no address")?;
    let began: Instant = Instant::now();
    let mut stream: TcpStream = TcpStream::connect(host)?;
    write!(
        stream,
        "GET /browse{query}&v={id} HTTP/1.0\r\nHost: {host}\r\n\r\n"
    )?;
    let mut page: String = String::new();
    stream.read_to_string(&mut page)?;
    if !page.contains(">More<") {
        return Err("the page has no listing".into());
    }
    println!(
        "  the page of a directory of {FILES} entries arrives in {:.2} s",
        began.elapsed().as_secs_f64()
    );
    ui.stop()
}
