//! Nodes whose disks freeze, fail or turn read-only, and nodes whose clocks jump.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use serde_json::Value;

use crate::support::cluster::*;
use crate::support::volumes::Volume;

const MIB: usize = 1 << 20;

/// A home that is the root of an ext4 of its own.
pub fn home_on_ext4(mib: u64) -> (Home, Volume) {
    let home = Home::new();
    let volume = Volume::ext4(home.path(), mib);
    fs::set_permissions(home.path(), Permissions::from_mode(0o700)).unwrap();
    (home, volume)
}

/// A ring of `size` nodes, of which the last has a disk of its own.
fn ring_with_a_volume(size: usize) -> (Cluster, Volume) {
    let mut cluster = Cluster::start(size - 1);
    let (home, volume) = home_on_ext4(256);
    cluster.adopt(home, &[]);
    cluster.wait_settled();
    (cluster, volume)
}

/// Writes a tree with so many blocks that every node is the successor of some.
fn write_tree(home: &Home, name: &str, seed: u64) {
    for file in 0..100 {
        home.noise(format!("{name}/{file}"), seed * 1000 + file, 20_000);
    }
}

fn copies(upload: &Ran) -> Value {
    upload.json()["uploads"][0]["copies"].clone()
}

/// What `status --json` says of one node, as text.
fn status_of(client: &Home, id: &str) -> String {
    let status = client.json(&["status"]);
    let mut nodes = status["nodes"].as_array().unwrap().iter();
    nodes.find(|it| it["id"] == id).unwrap().to_string()
}

#[test]
#[ignore = "needs root, a loop device, mkfs.ext4 and fsfreeze"]
fn a_frozen_disk_is_named_and_gone_round_until_it_thaws() {
    let (cluster, volume) = ring_with_a_volume(4);
    let (client, node) = (cluster.client(), &cluster.nodes[3]);
    write_tree(&client, "before", 1);
    client.ok(&["upload", "before"]);

    let frozen = volume.freeze();
    write_tree(&client, "during", 2);
    let upload = client.run(&["--json", "upload", "during"]).success();
    assert_eq!(copies(&upload), 3);
    assert!(status_of(&client, &node.id()).contains("stalled"));
    assert!(client.ok(&["ls"]).contains("during"));
    client.ok(&["download", "before", "back"]);
    assert_eq!(
        fs::read(client.scratch("back/7")).unwrap(),
        noise(1007, 20_000)
    );
    client.ok(&["rm", "before"]);
    let pruned = client.json(&["prune"]);
    assert_eq!(pruned["silent"][0], node.id());

    drop(frozen);
    wait_until("the node has no fault", || {
        !status_of(&client, &node.id()).contains("stalled")
    });
    cluster.wait_replicated();
    client.ok(&["check"]);
}

#[test]
#[ignore = "needs root, a loop device, mkfs.ext4 and fsfreeze"]
fn with_no_spare_an_upload_names_a_frozen_disk_and_waits_for_it_a_while() {
    let (cluster, volume) = ring_with_a_volume(2);
    let client = cluster.client();
    client.noise("file", 1, MIB);
    let frozen = volume.freeze();
    let named = format!(
        "the disk of node {:.8} does not answer",
        cluster.nodes[1].id()
    );
    client.run(&["upload", "file"]).fails(6, &named);

    let upload = client.spawn(&["--json", "upload", "file"]);
    wait_until("the upload warns", || {
        upload.stderr().contains("its disk does not answer")
    });
    drop(frozen);
    assert_eq!(copies(&upload.finish().success()), 2);
}

#[test]
#[ignore = "needs root, a loop device, mkfs.ext4 and xfs_io"]
fn a_ring_whose_disks_return_errors_is_at_risk() {
    let (home, volume) = home_on_ext4(256);
    let cluster = Cluster {
        nodes: vec![Node::start(home, &[])],
    };
    let (client, id) = (cluster.client(), cluster.nodes[0].id());
    client.noise("file", 1, MIB);
    client.ok(&["upload", "file"]);

    volume.shut_down();
    assert_eq!(client.json(&["status"])["verdict"], "at risk");
    assert!(status_of(&client, &id).contains("Input/output error"));
    let upload = client.run(&["upload", "file"]);
    assert_ne!(upload.code, Some(0));
    assert!(
        upload.stderr.contains("Input/output error"),
        "{}",
        upload.stderr
    );
}

#[test]
#[ignore = "needs root, a loop device, mkfs.ext4 and xfs_io"]
fn a_spare_takes_over_from_a_disk_that_returns_errors() {
    let (cluster, volume) = ring_with_a_volume(4);
    let client = cluster.client();
    write_tree(&client, "tree", 1);
    client.ok(&["upload", "tree"]);
    let id = cluster.nodes[3].id();
    volume.shut_down();
    // Nothing has changed, so all that this upload does is claim.
    assert_eq!(
        copies(&client.run(&["--json", "upload", "tree"]).success()),
        3
    );
    client.ok(&["check", "--read-data"]);
    assert!(status_of(&client, &id).contains("failing"));
    let log = cluster.nodes[3].log();
    assert!(!log.contains("damaged"), "{log}");
}

#[test]
#[ignore = "needs root, a loop device and mkfs.ext4"]
fn an_upload_names_the_node_whose_disk_has_turned_read_only() {
    let (mut cluster, volume) = ring_with_a_volume(3);
    let client = cluster.client();
    client.noise("old", 1, MIB);
    client.ok(&["upload", "old"]);
    volume.fail_read_only();

    let named = format!("the disk of node {:.8} is read-only", cluster.nodes[2].id());
    client.noise("new", 2, MIB);
    let upload = client.run(&["upload", "new"]).fails(0, &named);
    assert!(!upload.stderr.contains("down"), "{}", upload.stderr);
    client
        .run(&["upload", "new", "--min-copies", "3"])
        .fails(6, &named);
    assert!(status_of(&client, &cluster.nodes[2].id()).contains("read-only"));

    cluster.nodes[0].kill();
    cluster.nodes[1].kill();
    assert!(client.run(&["cat", "old"]).success().stdout == noise(1, MIB));
}

#[test]
fn a_node_takes_blocks_again_as_soon_as_its_disk_is_back() {
    let cluster = Cluster::start(2);
    let (client, node) = (cluster.client(), &cluster.nodes[1]);
    client.noise("old", 1, MIB);
    client.ok(&["upload", "old"]);
    let (segments, away) = (
        node.home.path().join("store/segments"),
        node.home.scratch("away"),
    );
    fs::rename(&segments, &away).unwrap();
    client.noise("new", 2, MIB);
    let named = format!("the disk of node {:.8} fails", node.id());
    client
        .run(&["upload", "new"])
        .fails(6, &named)
        .fails(6, "is its disk mounted?");

    fs::rename(&away, &segments).unwrap();
    assert_eq!(
        copies(&client.run(&["--json", "upload", "new"]).success()),
        2
    );
    assert!(!status_of(&client, &node.id()).contains("failing"));
    client.ok(&["check", "--read-data"]);
}

/// Runs a command, and the node within it, with the system's clock set by `faketime`.
fn run_at(home: &Home, time: &str, args: &[&str]) -> Ran {
    let plain = home.command(args);
    let mut command = Command::new("faketime");
    command.args(["--exclude-monotonic", "-f", time]);
    command.arg(plain.get_program()).args(args);
    command
        .env("DHTFS_HOME", home.path())
        .current_dir(home.scratch(""));
    Running::start(command, None).finish()
}

#[test]
#[ignore = "needs faketime"]
fn trash_lasts_its_time_when_a_node_prunes_with_a_wrong_clock() {
    for time in ["@1970-01-02 00:00:00", "+365d"] {
        let home = Home::new();
        home.noise("file", 1, MIB);
        let link = home.ok(&["upload", "file"]);
        home.ok(&["rm", "file"]);
        run_at(&home, time, &["prune"]).success();
        // Each command empties the trash that is due before it exits.
        home.ok(&["ls"]);
        run_at(&home, "+30d", &["ls"]).success();
        assert!(home.run(&["cat", &link]).success().stdout == noise(1, MIB));

        fs::write(home.path().join("config.toml"), "trash-for = '3s'").unwrap();
        wait_until("the trash is emptied", || {
            home.run(&["cat", &link]).code == Some(4)
        });
    }
}
