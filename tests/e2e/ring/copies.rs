//! Where a ring puts the copies of a file, and that they serve when nodes are killed.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::io::Write;

use serde_json::Value;

use crate::support::cluster::*;

fn text(value: &Value) -> String {
    value.as_str().unwrap().to_owned()
}

fn items(value: &Value) -> &[Value] {
    value.as_array().unwrap()
}

/// The successor of `id` and the next two distinct nodes. Ids of one length sort as text.
fn rightful(status: &Value, id: &str) -> Vec<String> {
    let mut circle = BTreeMap::new();
    for node in items(&status["nodes"]) {
        circle.extend((items(&node["positions"]).iter()).map(|at| (text(at), text(&node["id"]))));
    }
    let mut nodes = Vec::new();
    for (_, node) in circle.range(id.to_owned()..).chain(&circle) {
        if nodes.len() < 3 && !nodes.contains(node) {
            nodes.push(node.clone());
        }
    }
    nodes
}

#[test]
fn each_block_is_on_its_successor_and_the_next_two_and_any_two_nodes_can_be_killed() {
    let mut cluster = Cluster::start(5);
    let (client, bytes) = (cluster.client(), noise(1, 100_000_000));
    client.write("file", &bytes);
    assert_eq!(client.json(&["upload", "file"])["uploads"][0]["copies"], 3);

    let status = cluster.status();
    let located = client.json(&["locate", "file"])["blocks"].clone();
    assert!(items(&located).len() > 24);
    let mut expected = BTreeSet::new();
    for block in items(&located) {
        let id = text(&block["id"]);
        let holders: Vec<_> = items(&block["holders"]).iter().map(text).collect();
        assert_eq!(holders, rightful(&status, &id));
        expected.extend(holders.into_iter().map(|node| (node, id.clone())));
    }
    let mut held = BTreeSet::new();
    for node in cluster.nodes.iter().map(Node::id) {
        let blocks = client.json(&["blocks", &node])["blocks"].clone();
        held.extend(
            items(&blocks)
                .iter()
                .map(|it| (node.clone(), text(&it["id"]))),
        );
    }
    assert_eq!(held, expected);

    let first = text(&located[0]["id"]);
    let holders = rightful(&status, &first);
    assert_eq!(client.json(&["lookup", &first])["successor"], holders[0]);

    // The worst pair for a download: its first block is left with its last holder.
    for holder in &holders[..2] {
        let index = cluster.index_of(holder);
        cluster.nodes[index].kill();
    }
    client.ok(&["download", "file", "back"]);
    assert!(fs::read(client.scratch("back")).unwrap() == bytes);
}

#[test]
fn an_upload_completes_when_a_node_dies_in_the_middle_of_it() {
    let mut cluster = Cluster::start(4);
    let (client, bytes) = (cluster.client(), noise(2, 48 << 20));
    let command = client.command(&["--json", "upload", "-", "--name", "file"]);
    let (upload, mut pipe) = Running::piped(command);
    let (head, tail) = bytes.split_at(32 << 20);
    pipe.write_all(head).unwrap();
    let segments = cluster.nodes[0].home.path().join("store/segments");
    wait_until("blocks arrive at the node", || {
        let lengths = files_under(&segments).into_iter().flat_map(fs::metadata);
        lengths.map(|file| file.len()).sum::<u64>() > 2 << 20
    });
    cluster.nodes[0].kill();
    pipe.write_all(tail).unwrap();
    drop(pipe);

    assert_eq!(upload.finish().success().json()["uploads"][0]["copies"], 3);
    assert!(client.run(&["cat", "file"]).success().stdout == bytes);
}

#[test]
fn what_was_acknowledged_survives_killing_every_node_and_deleting_every_index() {
    let mut cluster = Cluster::start(3);
    let client = cluster.client();
    let files = [("tiny", noise(3, 100)), ("large", noise(4, 8 << 20))];
    for (name, bytes) in &files {
        client.write(name, bytes);
    }
    client.ok(&["upload", "tiny", "large"]);
    cluster.nodes.iter_mut().for_each(Node::kill);

    for node in &mut cluster.nodes {
        fs::remove_dir_all(node.home.path().join("store/index")).unwrap();
        node.restart();
    }
    let _ = fs::remove_dir_all(client.path().join("cache"));
    for (name, bytes) in &files {
        assert!(client.run(&["cat", name]).success().stdout == *bytes);
    }
    cluster.wait_replicated();
}

#[test]
fn an_upload_fails_below_a_majority_of_copies_unless_told_otherwise() {
    let mut cluster = Cluster::start(2);
    let client = cluster.client();
    cluster.nodes[1].kill();
    client.noise("file", 5, 100_000);
    client.run(&["upload", "file"]).fails(6, "nodes are down");
    let upload = client.json(&["upload", "file", "--min-copies", "1"]);
    assert_eq!(upload["uploads"][0]["copies"], 1);
}

/// A ring with one node more than it keeps `copies`, of which all but one copy are then killed.
fn client_and_nodes_agree_on(copies: usize) {
    let (founder, setting) = (Home::new(), copies.to_string());
    founder.ok(&["init", "--copies", &setting]);
    let mut cluster = Cluster {
        nodes: vec![Node::start(founder, &[])],
    };
    for _ in 0..copies {
        cluster.add(&[]);
    }
    cluster.wait_settled();
    let client = cluster.client();
    let bytes = noise(1, 3 << 20);
    client.write("file", &bytes);
    let uploaded = client.json(&["upload", "file", "--min-copies", &setting]);
    assert_eq!(uploaded["uploads"][0]["copies"], copies);

    let status = cluster.status();
    let held = |keyspace| crate::ring::healing::total(&status, keyspace) as usize;
    assert_eq!(held("/records"), copies.max(7).min(copies + 1));
    assert_eq!(
        held("/blocks"),
        copies * status["blocks"].as_u64().unwrap() as usize
    );
    assert_eq!(status["can_lose"], copies - 1);

    cluster.nodes[2..].iter_mut().for_each(Node::kill);
    fs::remove_dir_all(client.path().join("cache")).unwrap();
    assert!(client.run(&["cat", "file"]).success().stdout == bytes);
}

#[test]
fn rings_that_keep_one_two_or_five_copies_keep_just_so_many() {
    [1, 2, 5].into_iter().for_each(client_and_nodes_agree_on);
}

#[test]
fn a_ring_that_keeps_nine_copies_keeps_as_many_of_its_catalog() {
    client_and_nodes_agree_on(9);
}
