//! Nodes die, return, move, join and leave, and the copies end up where they belong.

use std::collections::BTreeSet;
use std::io::Read;

use serde_json::Value;

use crate::support::cluster::*;

const MIB: usize = 1 << 20;
const EAGER: &[&str] = &["--repair-after", "1s"];

/// Uploads noise under `name` and returns it.
pub fn store(home: &Home, name: &str, length: usize) -> Vec<u8> {
    let bytes = noise(name.bytes().map(u64::from).sum(), length);
    home.feed(&["upload", "-", "--name", name], &bytes)
        .success();
    bytes
}

#[track_caller]
pub fn assert_serves(home: &Home, source: &str, bytes: &[u8]) {
    let read = home.run(&["cat", source]).success().stdout;
    assert!(read == bytes, "{source} came back changed");
}

/// The sum over the nodes of one figure of `status`.
pub fn total(status: &Value, pointer: &str) -> u64 {
    let nodes = status["nodes"].as_array().unwrap().iter();
    nodes
        .filter_map(|node| node.pointer(pointer)?.as_u64())
        .sum()
}

/// The nodes that hold each block of `source`.
pub fn holders(home: &Home, source: &str) -> Vec<BTreeSet<String>> {
    let located = home.json(&["locate", source]);
    let blocks = located["blocks"].as_array().unwrap().iter();
    blocks
        .map(|block| serde_json::from_value(block["holders"].clone()).unwrap())
        .collect()
}

/// Waits until no block has more copies than it should, nor fewer.
fn wait_exactly_three(cluster: &Cluster) {
    cluster.wait_replicated();
    wait_until("the surplus copies are gone", || {
        let status = cluster.status();
        status["under_replicated"] == 0
            && total(&status, "/blocks") == 3 * status["blocks"].as_u64().unwrap()
    });
}

#[test]
fn four_of_six_nodes_die_in_turn_and_nothing_is_lost() {
    let mut cluster = Cluster::with_flags(6, EAGER);
    let client = cluster.client();
    let bytes = store(&client, "data", 20 * MIB);
    for victim in 0..3 {
        cluster.nodes[victim].kill();
        cluster.wait_replicated();
    }
    cluster.nodes[3].kill();
    assert_serves(&client, "data", &bytes);
    let status = client.json(&["status"]);
    assert_eq!(
        status["under_replicated"], status["blocks"],
        "two nodes cannot make three copies"
    );
}

#[test]
fn a_short_absence_causes_no_copying_until_the_node_is_retired() {
    let mut cluster = Cluster::start(5);
    let client = cluster.client();
    store(&client, "data", 16 * MIB);
    let fetched = |cluster: &Cluster| total(&cluster.status(), "/repair/fetched_blocks");
    let let_repair_look = |cluster: &Cluster| {
        cluster.wait_settled();
        let passes = || total(&cluster.status(), "/repair/passes");
        let before = passes();
        wait_until("the nodes have made passes", || passes() >= before + 6);
    };
    let before = fetched(&cluster);

    cluster.nodes[4].kill();
    let_repair_look(&cluster);
    assert!(cluster.status()["under_replicated"].as_u64() > Some(0));
    cluster.nodes[4].restart();
    let_repair_look(&cluster);
    assert_eq!(fetched(&cluster), before);

    let gone = cluster.nodes[4].id();
    cluster.nodes[1]
        .home
        .run(&["retire", &gone])
        .fails(1, "is running");
    cluster.nodes[4].kill();
    client.run(&["retire", &gone]).fails(7, "does not allow");
    cluster.nodes[1].home.ok(&["retire", &gone[..12]]);
    cluster.wait_replicated();
    assert_eq!(cluster.status()["nodes"].as_array().unwrap().len(), 4);
}

#[test]
fn twenty_nodes_started_at_once_form_one_ring() {
    let mut cluster = Cluster::start(1);
    let ticket = cluster.invite(&["--uses", "19"]);
    let homes: Vec<Home> = (0..19).map(|_| Home::new()).collect();
    let args = ["node", "--listen", "127.0.0.1:0", "--join", &ticket];
    let _running: Vec<Running> = homes.iter().map(|home| home.spawn(&args)).collect();
    wait_until("twenty nodes are settled", || {
        let status = cluster.status();
        let nodes = status["nodes"].as_array().unwrap().iter();
        status["settled"] == true && nodes.filter(|node| node["state"] == "up").count() == 20
    });
    cluster.nodes[0].stop();
}

#[test]
fn a_lone_home_that_invites_two_nodes_gets_three_copies() {
    let home = Home::new();
    let bytes = store(&home, "data", 6 * MIB);
    let link = home.json(&["ls"])["names"][0]["link"]
        .as_str()
        .unwrap()
        .to_owned();
    home.run(&["invite"]).fails(1, "start `dhtfs node` first");
    let mut cluster = Cluster {
        nodes: vec![Node::start(home, &[])],
    };
    cluster.add(&[]);
    cluster.add(&[]);
    cluster.wait_replicated();
    cluster.nodes[0].kill();
    assert_serves(&cluster.nodes[1].home, &link, &bytes);
}

#[test]
fn a_lone_home_keeps_its_files_when_it_joins_a_friends_ring() {
    let mut cluster = Cluster::start(3);
    let home = Home::new();
    let bytes = store(&home, "data", 6 * MIB);
    let for_a_client = cluster.invite(&["--client"]);
    home.run(&["join", &for_a_client]).fails(2, "would strand");
    let mine = cluster.adopt(home, &[]);
    wait_exactly_three(&cluster);
    let names = cluster.nodes[mine].home.json(&["ls"]);
    cluster.nodes[mine].kill();
    assert_serves(
        &cluster.nodes[1].home,
        names["names"][0]["link"].as_str().unwrap(),
        &bytes,
    );

    let elsewhere = Cluster::start(1).invite(&[]);
    for member in [0, mine] {
        let home = &cluster.nodes[member].home;
        home.run(&["join", &elsewhere]).fails(2, "another ring");
    }
}

#[test]
fn a_newcomer_takes_its_share_and_hands_it_back_when_it_leaves() {
    let mut cluster = Cluster::start(3);
    let client = cluster.client();
    let bytes = store(&client, "data", 20 * MIB);
    let newcomer = cluster.add(&[]);
    let id = cluster.nodes[newcomer].id();
    wait_until("the newcomer holds blocks", || {
        holders(&client, "data").iter().any(|h| h.contains(&id))
    });
    wait_exactly_three(&cluster);

    cluster.nodes[newcomer].home.ok(&["leave"]);
    cluster.nodes[newcomer].wait().success();
    let left = holders(&client, "data");
    assert!(
        left.iter().all(|h| h.len() == 3 && !h.contains(&id)),
        "{left:?}"
    );
    assert_eq!(
        cluster.nodes[newcomer].home.json(&["status"])["nodes"]
            .as_array()
            .unwrap()
            .len(),
        3
    );

    for leaver in [2, 1] {
        cluster.nodes[leaver].home.ok(&["leave"]);
        cluster.nodes[leaver].wait().success();
    }
    cluster.nodes[0]
        .home
        .run(&["leave"])
        .fails(6, "too few other nodes");
    assert_serves(&client, "data", &bytes);
}

#[test]
fn a_node_that_returns_at_another_address_is_found_and_caught_up() {
    let mut cluster = Cluster::start(3);
    let client = cluster.client();
    cluster.nodes[2].kill();
    let bytes = store(&client, "data", 4 * MIB);
    // Its old port stays taken, by the harness.
    let home = &cluster.nodes[2].home;
    let moved = home.spawn(&["node", "--listen", "127.0.0.1:0"]);
    wait_until("it serves", || moved.stdout().contains('\n'));
    assert!(
        !moved
            .stdout()
            .contains(&cluster.nodes[2].address().to_string())
    );
    wait_until("it has every block and record", || {
        let status = client.json(&["status"]);
        status["settled"] == true && status["verdict"] == "safe"
    });
    cluster.nodes[0].kill();
    cluster.nodes[1].kill();
    assert_serves(&client, "data", &bytes);
}

#[test]
fn a_command_outlives_the_node_that_it_started_with() {
    let home = Home::new();
    let bytes = store(&home, "data", 48 * MIB);
    let mut command = home.command(&["cat", "data"]);
    let mut cat = command
        .stdout(std::process::Stdio::piped())
        .spawn()
        .unwrap();
    let mut pipe = cat.stdout.take().unwrap();
    let mut read = vec![0; 1];
    pipe.read_exact(&mut read).unwrap();

    // The node inside `cat` makes way for the daemon, and comes back when that dies.
    let daemon = home.spawn(&["node", "--listen", "127.0.0.1:0"]);
    wait_until("the daemon serves", || daemon.stdout().contains('\n'));
    drop(daemon);
    pipe.read_to_end(&mut read).unwrap();
    assert!(cat.wait().unwrap().success());
    assert!(read == bytes);
}
