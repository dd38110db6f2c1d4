//! Uploads that inherit unchanged blocks, on real nodes that keep no trash.

use std::fs;

use serde_json::Value;

use super::recovery::{PASSPHRASE, export, key};
use crate::support::cluster::*;
use crate::support::volumes::Volume;

const NO_TRASH: &[&str] = &["--trash-for", "0s"];
const FILES: u64 = 400;
const LENGTH: usize = 7000;
const TOTAL: u64 = FILES * LENGTH as u64;

fn path(file: u64) -> String {
    format!("{}/{file}", file / 10)
}

/// With its directories' pages, it has enough blocks to be pinned.
fn fill(home: &Home) {
    for file in 0..FILES {
        home.noise(format!("tree/{}", path(file)), file, LENGTH);
    }
}

fn upload(home: &Home) -> Value {
    home.json(&["upload", "tree"])["uploads"][0].take()
}

fn assert_whole(home: &Home) {
    let _ = fs::remove_dir_all(home.scratch("out"));
    home.ok(&["download", "tree", "out"]);
    for file in 0..FILES {
        let [stored, source] =
            ["out", "tree"].map(|top| fs::read(home.scratch(top).join(path(file))));
        assert!(stored.unwrap() == source.unwrap(), "{file}");
    }
}

fn journal_bytes(node: &Node) -> u64 {
    let segments = files_under(&node.home.path().join("store/segments"));
    segments
        .iter()
        .flat_map(fs::metadata)
        .map(|it| it.len())
        .sum()
}

fn live_bytes(cluster: &Cluster) -> u64 {
    cluster.status()["nodes"][0]["bytes"].as_u64().unwrap()
}

#[test]
fn an_unchanged_upload_writes_only_its_records_and_counts_its_true_copies() {
    let mut cluster = Cluster::with_flags(3, NO_TRASH);
    let home = cluster.client();
    fill(&home);
    home.ok(&["upload", "tree", "--min-copies", "3"]);
    for copies in [3, 2] {
        if copies == 2 {
            cluster.nodes[2].kill();
        }
        let before = journal_bytes(&cluster.nodes[0]);
        let again = upload(&home);
        assert_eq!([&again["sent_bytes"], &again["copies"]], [0, copies]);
        assert!(journal_bytes(&cluster.nodes[0]) - before < 2000);
    }
    home.run(&["upload", "tree", "--min-copies", "3"])
        .fails(6, "down");

    let before = journal_bytes(&cluster.nodes[0]);
    home.ok(&["upload", "tree", "--format", "1"]);
    assert!(journal_bytes(&cluster.nodes[0]) - before > TOTAL);
}

#[test]
fn inherited_blocks_outlive_the_versions_that_claimed_them() {
    let cluster = Cluster::with_flags(1, NO_TRASH);
    let home = cluster.client();
    fill(&home);
    upload(&home);
    for night in 0..3 {
        home.noise(format!("tree/{}", path(night * 100)), 1000 + night, LENGTH);
        assert!(upload(&home)["sent_bytes"].as_u64().unwrap() < 2 * LENGTH as u64);
        home.ok(&["forget", "--keep-last", "1"]);
        assert!(home.json(&["prune"])["blocks"].as_u64().unwrap() > 0);
    }
    assert_whole(&home);
    assert!(home.run(&["cat", "tree/20/205"]).success().stdout == noise(205, LENGTH));

    fs::remove_dir_all(home.path().join("cache")).unwrap();
    assert_eq!(upload(&home)["sent_bytes"], 0);

    home.ok(&["rm", "--yes", "tree"]);
    let foreseen = home.json(&["prune", "--dry-run"])["bytes"].take();
    assert_eq!(home.json(&["prune"])["bytes"], foreseen);
    assert_eq!(live_bytes(&cluster), 0);
}

#[test]
fn blocks_that_the_ring_has_lost_are_noticed_and_sent_again() {
    let mut cluster = Cluster::with_flags(1, NO_TRASH);
    let home = cluster.client();
    fill(&home);
    upload(&home);
    cluster.nodes[0].stop();
    for segment in files_under(&cluster.nodes[0].home.path().join("store/segments")) {
        let mut bytes = fs::read(&segment).unwrap();
        bytes[TOTAL as usize / 2] ^= 1;
        fs::write(segment, bytes).unwrap();
    }
    cluster.nodes[0].restart();
    let sent = upload(&home)["sent_bytes"].as_u64().unwrap();
    assert!((1..TOTAL / 2).contains(&sent), "{sent}");
    assert_whole(&home);
}

#[test]
fn the_pin_of_another_device_is_named_and_holds_until_it_runs_or_is_retired() {
    let cluster = Cluster::with_flags(1, NO_TRASH);
    let (laptop, desktop) = (cluster.client(), Home::new());
    fill(&laptop);
    let mut device = upload(&laptop)["device"].take();
    key(&desktop, &["import", &export(&laptop)], PASSPHRASE).success();
    for is_lost in [false, true] {
        desktop.ok(&["rm", "--yes", "tree"]);
        let pruned = desktop.json(&["prune"]);
        assert_eq!(pruned["blocks"], 0);
        assert_eq!(pruned["pinned"][0]["device"], device);
        assert_eq!(pruned["pinned"][0]["bytes"], live_bytes(&cluster));
        if is_lost {
            desktop.ok(&["devices", "retire", device.as_str().unwrap()]);
        } else {
            laptop.feed(&["upload", "-"], b"").success();
            desktop.ok(&["rm", "--yes", "stdin"]);
        }
        desktop.ok(&["prune"]);
        assert_eq!(live_bytes(&cluster), 0);
        device = upload(&laptop)["device"].take();
    }
    assert_whole(&laptop);
}

#[test]
fn a_home_over_its_quota_frees_a_pinned_version() {
    let mut cluster = Cluster::with_flags(1, NO_TRASH);
    let home = cluster.client();
    fill(&home);
    upload(&home);
    cluster.nodes[0].restart_with(&["--trash-for", "0s", "--quota", "1MiB"]);
    home.ok(&["rm", "--yes", "tree"]);
    home.ok(&["prune"]);
    assert_eq!(live_bytes(&cluster), 0);
}

#[test]
#[ignore = "needs root"]
fn a_home_on_a_full_disk_frees_a_pinned_version() {
    let cluster = Cluster::with_flags(1, NO_TRASH);
    let home = Home::new();
    let volume = Volume::tmpfs(home.path(), 2);
    home.ok(&["join", &cluster.invite(&["--client"])]);
    fill(&home);
    upload(&home);
    let _filler = volume.fill("filler");
    home.ok(&["rm", "--yes", "tree"]);
    home.run(&["prune"]).fails(0, "device is retired");
    assert_eq!(live_bytes(&cluster), 0);
}
