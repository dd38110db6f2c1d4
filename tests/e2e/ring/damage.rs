//! A node whose segments are damaged starts, mends itself, and can then serve everything alone.

use std::fs::{self, OpenOptions};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use super::healing::{assert_serves, store, total};
use crate::support::cluster::*;
use crate::verdict::{HTTP, fetch};

const MIB: usize = 1 << 20;
/// Small enough for the data to fill several segments.
const FLAGS: &[&str] = &["--capacity", "64M"];

fn segments(node: &Node) -> Vec<PathBuf> {
    let mut files = files_under(&node.home.path().join("store/segments"));
    files.retain(|file| fs::metadata(file).unwrap().len() > MIB as u64);
    assert!(files.len() >= 2, "{files:?}");
    files
}

fn overwrite(node: &Node) {
    for path in segments(node) {
        let file = OpenOptions::new().write(true).open(&path).unwrap();
        for offset in (0..file.metadata().unwrap().len() - 200).step_by(MIB + 77_777) {
            file.write_all_at(&noise(offset, 200), offset).unwrap();
        }
    }
}

fn last_scrub(node: &Node) -> String {
    let metrics = fetch(node, "metrics").1;
    let mut values = metrics.lines().filter(|line| !line.starts_with('#'));
    values
        .find(|line| line.contains("last_scrub_timestamp"))
        .unwrap()
        .to_owned()
}

/// Damages the last node of three, which is down meanwhile unless `while_running`.
fn mends(flags: &[&str], while_running: bool, damage: fn(&Node)) {
    let mut cluster = Cluster::with_flags(3, flags);
    let client = cluster.client();
    let bytes = store(&client, "data", 12 * MIB);
    if !while_running {
        cluster.nodes[2].kill();
    }
    damage(&cluster.nodes[2]);
    if !while_running {
        cluster.nodes[2].restart();
    }
    wait_until("it fetches copies", || {
        total(&cluster.status(), "/repair/fetched_blocks") > 0
    });
    cluster.wait_replicated();
    cluster.nodes[0].kill();
    cluster.nodes[1].kill();
    fs::remove_dir_all(client.path().join("cache")).unwrap();
    assert_serves(&client, "data", &bytes);
}

#[test]
fn bytes_overwritten_across_the_segments_and_their_headers() {
    mends(FLAGS, false, overwrite);
}

#[test]
fn bytes_overwritten_under_a_running_node() {
    mends(
        &[FLAGS, HTTP, &["--scrub-every", "1s"]].concat(),
        true,
        |node| {
            overwrite(node);
            // The scrub that is under way may have read some segments before they were damaged.
            for _ in 0..2 {
                let before = last_scrub(node);
                wait_until("a scrub ends", || last_scrub(node) != before);
            }
        },
    );
}

#[test]
fn bytes_overwritten_and_the_index_lost() {
    mends(FLAGS, false, |node| {
        overwrite(node);
        fs::remove_dir_all(node.home.path().join("store/index")).unwrap();
    });
}

#[test]
fn one_segment_truncated_and_another_deleted() {
    mends(FLAGS, false, |node| {
        let files = segments(node);
        let first = OpenOptions::new().write(true).open(&files[0]).unwrap();
        first.set_len(1000).unwrap();
        fs::remove_file(&files[1]).unwrap();
    });
}

#[test]
fn the_whole_store_lost() {
    mends(FLAGS, false, |node| {
        fs::remove_dir_all(node.home.path().join("store")).unwrap()
    });
}
