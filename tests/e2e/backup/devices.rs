//! A home as a device: it stays one through changes of mode, and uploads when it cannot be written.

use std::fs;
use std::io::Write;
use std::process::Command;

use serde_json::json;

use super::versions::titles;
use crate::ring::healing::assert_serves;
use crate::support::cluster::*;
use crate::support::volumes::Volume;

const MIB: usize = 1 << 20;

#[test]
fn a_home_whose_modes_are_set_before_each_upload_stays_one_device() {
    let home = Home::new();
    home.noise("file", 1, 15 << 10);
    for _ in 0..3 {
        let uploaded = home.run(&["upload", "file"]).success();
        assert!(
            !uploaded.stderr.contains("new device"),
            "{}",
            uploaded.stderr
        );
        let chmod = Command::new("chmod")
            .args(["-R", "go-rwx"])
            .arg(home.path())
            .status();
        assert!(chmod.unwrap().success());
    }
    assert_eq!(
        home.json(&["devices"])["devices"].as_array().unwrap().len(),
        1
    );
}

/// A client that has uploaded `old`, with its home on a volume of its own.
fn client_on_a_volume(cluster: &Cluster) -> (Volume, Home) {
    let home = Home::new();
    let volume = Volume::tmpfs(home.path(), 2);
    home.ok(&["join", &cluster.invite(&["--client"])]);
    home.noise("old", 1, MIB);
    home.ok(&["upload", "old"]);
    (volume, home)
}

#[test]
#[ignore = "needs root"]
fn a_home_that_is_full_or_read_only_uploads_removes_and_prunes() {
    let cluster = Cluster::with_flags(1, &["--trash-for", "0s"]);
    let (volume, home) = client_on_a_volume(&cluster);
    home.noise("tree/file", 2, MIB);
    let filler = volume.fill("filler");
    home.run(&["upload", "tree"]).fails(0, "cannot be written");
    home.ok(&["rm", "old"]);
    home.ok(&["prune"]);
    let failing = [
        "upload",
        "--stdin-from-command",
        "--",
        "sh",
        "-c",
        "cat old; exit 1",
    ];
    home.run(&failing).fails(1, "no version");

    fs::remove_file(filler).unwrap();
    volume.remount_read_only();
    home.run(&["upload", "tree"]).fails(0, "cannot be written");
    assert_eq!(home.json(&["prune"])["unfinished"], json!([]));
    volume.remount_read_write();
    home.ok(&["upload", "tree"]);
    assert_eq!(titles(&home), ["tree@1", "tree@2", "tree@3"]);
    home.ok(&["check", "--read-data"]);
}

#[test]
#[ignore = "needs root"]
fn a_stream_is_stored_although_the_home_fills_up_while_it_is_read() {
    let cluster = Cluster::with_flags(1, &["--trash-for", "0s"]);
    let (volume, home) = client_on_a_volume(&cluster);
    let bytes = noise(3, 4 * MIB);
    let (upload, mut pipe) = Running::piped(home.command(&["upload", "-", "--name", "dump"]));
    pipe.write_all(&bytes).unwrap();
    let filler = volume.fill("filler");
    drop(pipe);
    upload.finish().fails(0, "cannot be written");
    fs::remove_file(filler).unwrap();
    assert_eq!(home.json(&["prune"])["unfinished"], json!([]));
    assert_eq!(titles(&home), ["dump@1", "old@1"]);
    assert_serves(&home, "dump", &bytes);
}
