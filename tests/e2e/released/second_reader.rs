//! `tests/reader/`, which follows the docs and shares no code with dhtfs, on the fixtures.

use std::path::Path;
use std::process::Command;

use super::assert_is_version;
use super::fixture::*;
use super::locked::assert_is_night;
use crate::support::cluster::*;

fn restore(fixture: &str, source: &str, into: &Path) -> Ran {
    let fixture = released(fixture);
    // Debian's packages serve this interpreter, whichever is first on the path.
    let mut command = Command::new("/usr/bin/python3");
    command
        .args([
            "-B",
            concat!(env!("CARGO_MANIFEST_DIR"), "/tests/reader/restore.py"),
        ])
        .arg("--segments")
        .arg(fixture.join("home/store/segments"))
        .arg("--kit")
        .arg(fixture.join("kit.txt"))
        .arg(source)
        .arg(into)
        .env("DHTFS_PASSPHRASE", PASSPHRASE);
    Running::start(command, None).finish()
}

#[test]
#[ignore = "needs Debian's Python libraries"]
fn the_second_reader_restores_every_fixture() {
    let home = Home::new();
    for fixture in ["format-1", "format-2"] {
        for version in [1, 2] {
            let into = home.scratch(format!("{fixture}-{version}"));
            restore(fixture, &format!("tree@{version}"), &into).success();
            assert_is_version(&into, version);
        }
        restore(fixture, "tree@3", &home.scratch("removed")).fails(1, "version");
    }
    for night in [1, 2, 3, 5] {
        let into = home.scratch(night.to_string());
        restore("format-2-locked", &format!("docs@{night}"), &into).success();
        assert_is_night(&into, night);
    }
    restore("format-2-locked", "docs@4", &home.scratch("void")).fails(1, "version");
}
