//! Capacity and zones decide where copies go.

use std::fs;

use super::healing::{assert_serves, holders, store};
use crate::support::cluster::*;

const MIB: usize = 1 << 20;

fn size_of_store(node: &Node) -> u64 {
    let files = files_under(&node.home.path().join("store"));
    files
        .iter()
        .filter_map(|file| Some(fs::metadata(file).ok()?.len()))
        .sum()
}

#[test]
fn a_full_node_is_passed_over_and_stays_within_its_capacity() {
    let mut cluster = Cluster::start(3);
    let small = cluster.add(&["--capacity", "8M"]);
    let client = cluster.client();
    let bytes = store(&client, "data", 40 * MIB);
    let id = cluster.nodes[small].id();
    let placed = holders(&client, "data");
    assert!(
        placed.iter().all(|holders| holders.len() == 3),
        "{placed:?}"
    );
    assert!(placed.iter().any(|holders| holders.contains(&id)));
    assert!(size_of_store(&cluster.nodes[small]) <= 8 * MIB as u64);
    assert_serves(&client, "data", &bytes);
}

#[test]
fn a_full_ring_refuses_uploads_serves_reads_and_recovers_after_a_prune() {
    let node = Node::start(Home::new(), &["--capacity", "24M", "--trash-for", "0"]);
    let home = &node.home;
    let kept = store(home, "kept", 2 * MIB);
    store(home, "old", 12 * MIB);
    home.noise("new", 1, 14 * MIB);
    home.run(&["upload", "new"]).fails(6, "full");
    assert_serves(home, "kept", &kept);
    home.ok(&["rm", "old"]);
    home.ok(&["prune"]);
    wait_until("there is room", || {
        home.run(&["upload", "new"]).code == Some(0)
    });
    assert!(size_of_store(&node) <= 24 * MIB as u64);
    assert_serves(home, "new", &noise(1, 14 * MIB));
}

#[test]
fn copies_go_to_different_zones() {
    let mut cluster = Cluster::with_flags(3, &["--zone", "attic"]);
    let others = ["cellar", "office"].map(|zone| cluster.add(&["--zone", zone]));
    cluster.wait_settled();
    let client = cluster.client();
    store(&client, "data", 12 * MIB);
    for holders in holders(&client, "data") {
        assert_eq!(holders.len(), 3);
        assert!(
            others
                .iter()
                .all(|&other| holders.contains(&cluster.nodes[other].id()))
        );
    }
}

#[test]
fn a_larger_capacity_takes_more_positions() {
    let mut cluster = Cluster::with_flags(1, &["--capacity", "1G"]);
    cluster.add(&["--capacity", "4G"]);
    cluster.wait_settled();
    let status = cluster.status();
    let positions = |capacity: u64| {
        let mut nodes = status["nodes"].as_array().unwrap().iter();
        let node = nodes.find(|node| node["capacity"] == capacity).unwrap();
        node["positions"].as_array().unwrap().len()
    };
    assert_eq!(positions(4 << 30), 4 * positions(1 << 30));
}
