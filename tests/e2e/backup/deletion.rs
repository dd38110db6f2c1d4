//! Removal and prune on real nodes that keep no trash.

use std::fs;
use std::io::Write;
use std::process::{Child, Stdio};

use dhtfs_storage::{BlockId, Keyspace, Options, Store};
use serde_json::{Value, json};

use super::versions::titles;
use crate::support::cluster::*;

const MIB: usize = 1 << 20;
const NO_TRASH: &[&str] = &["--trash-for", "0s"];

/// Another home of the same owner and ring member, made as `cp -r` would.
fn copy_of(home: &Home) -> Home {
    let copy = Home::new();
    for file in files_under(&home.path()) {
        let to = copy.path().join(file.strip_prefix(home.path()).unwrap());
        fs::create_dir_all(to.parent().unwrap()).unwrap();
        fs::copy(file, to).unwrap();
    }
    copy
}

fn store_bytes(node: &Node) -> u64 {
    let files = files_under(&node.home.path().join("store"));
    files
        .iter()
        .flat_map(fs::metadata)
        .map(|file| file.len())
        .sum()
}

fn live_bytes(cluster: &Cluster) -> Vec<u64> {
    let status = cluster.status();
    status["nodes"]
        .as_array()
        .unwrap()
        .iter()
        .map(|node| node["bytes"].as_u64().unwrap())
        .collect()
}

/// An upload from stdin that has claimed most of `bytes` and waits for more.
fn stalled_upload(home: &Home, name: &str, bytes: &[u8]) -> Child {
    let mut upload = home.command(&["upload", "-", "--name", name]);
    let mut upload = upload
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    upload.stdin.as_mut().unwrap().write_all(bytes).unwrap();
    wait_until("the upload has claimed blocks", || {
        unfinished_bytes(home) > bytes.len() / 3
    });
    upload
}

fn unfinished_bytes(home: &Home) -> usize {
    let pruned = home.json(&["prune", "--dry-run"]);
    pruned["unfinished"][0]["bytes"].as_u64().unwrap_or(0) as usize
}

#[test]
fn space_returns_on_every_node_also_on_one_that_was_away() {
    let mut cluster = Cluster::with_flags(3, NO_TRASH);
    let home = cluster.client();
    home.noise("kept", 1, 2 * MIB);
    home.noise("doomed", 2, 48 * MIB);
    home.ok(&["upload", "kept", "doomed", "--min-copies", "3"]);
    let bound = (2 * MIB + 2 * MIB / 5 + 32 * MIB) as u64;
    assert!(cluster.nodes.iter().all(|node| store_bytes(node) > bound));

    cluster.nodes[2].stop();
    home.ok(&["rm", "doomed"]);
    let pruned = home.json(&["prune"]);
    assert_eq!(pruned["silent"], json!([cluster.nodes[2].id()]));
    cluster.nodes[2].restart();
    wait_until("every store has shrunk", || {
        cluster.nodes.iter().all(|node| store_bytes(node) <= bound)
    });
    // The node that was away gets the releases arc by arc, and may have shrunk before the last.
    wait_until("only the kept file is live", || {
        let is_kept_file = |bytes: &u64| (2 << 20..3 << 20).contains(bytes);
        live_bytes(&cluster).iter().all(is_kept_file)
    });
    cluster.wait_replicated();
    fs::remove_dir_all(home.path().join("cache")).unwrap();
    assert_eq!(titles(&home), ["kept@1"]);
    home.ok(&["check", "--read-data"]);
}

#[test]
fn a_full_node_can_be_emptied_and_filled_again() {
    let cluster = Cluster::with_flags(1, &[NO_TRASH, &["--capacity", "48MiB"]].concat());
    let home = cluster.client();
    let upload = |seed| home.feed(&["upload", "-", "--name", "x"], &noise(seed, 8 * MIB));
    let full = (0..8).map(upload).find(|ran| ran.code != Some(0));
    full.expect("the node never filled up").fails(6, "full");
    home.ok(&["rm", "x"]);
    assert_eq!(home.json(&["prune"])["unfinished"], json!([]));
    wait_until("there is room again", || upload(100).code == Some(0));
    assert_eq!(titles(&home).len(), 1);
}

#[test]
fn a_public_file_stays_until_its_last_owner_deletes_it() {
    let cluster = Cluster::with_flags(1, NO_TRASH);
    let (first, second, bytes) = (cluster.client(), cluster.client(), noise(1, MIB));
    let upload = |home: &Home| {
        home.feed(&["upload", "-", "--public"], &bytes)
            .success()
            .text()
    };
    let link = upload(&first);
    assert_eq!(upload(&second), link);
    let before = live_bytes(&cluster);

    first.ok(&["rm", "stdin"]);
    assert_ne!(first.json(&["prune"])["blocks"], 0);
    assert_eq!(live_bytes(&cluster), before);
    assert_eq!(second.run(&["cat", "stdin"]).success().stdout, bytes);
    second.ok(&["rm", "stdin"]);
    second.ok(&["prune"]);
    wait_until("the link is dead", || {
        first.run(&["cat", &link]).code == Some(4)
    });
}

#[test]
fn an_uploader_that_reuses_removed_blocks_sleeps_through_two_prunes() {
    let cluster = Cluster::with_flags(1, NO_TRASH);
    let (home, bytes) = (cluster.client(), noise(1, 12 * MIB));
    home.feed(&["upload", "-", "--name", "old"], &bytes)
        .success();
    home.ok(&["rm", "old"]);
    let sleeper = stalled_upload(&home, "new", &bytes);
    let other = copy_of(&home);
    home.feed(&["upload", "-", "--name", "later"], b"text")
        .success();
    for pruner in [&home, &other] {
        assert_ne!(pruner.json(&["prune"])["unfinished"], json!([]));
    }
    other
        .feed(&["upload", "-", "--name", "copied"], b"text")
        .fails(0, "new device");
    assert!(sleeper.wait_with_output().unwrap().status.success());

    other.ok(&["prune"]);
    assert!(live_bytes(&cluster)[0] > bytes.len() as u64);
    assert_eq!(other.run(&["cat", "new"]).success().stdout, bytes);
    assert_eq!(titles(&other), ["copied@1", "later@1", "new@1"]);
}

#[test]
fn the_retry_of_a_killed_upload_reuses_its_blocks_and_unblocks_prune() {
    let cluster = Cluster::with_flags(1, NO_TRASH);
    let (home, bytes) = (cluster.client(), noise(1, 12 * MIB));
    let mut killed = stalled_upload(&home, "x", &bytes);
    killed.kill().unwrap();
    killed.wait().unwrap();
    let other = copy_of(&home);
    assert_eq!(other.json(&["prune"])["blocks"], 0);
    let arrived = unfinished_bytes(&other);

    let retried = home
        .feed(&["upload", "-", "--name", "x", "--json"], &bytes)
        .success()
        .json();
    let sent = retried["uploads"][0]["sent_bytes"].as_u64().unwrap();
    assert!(sent + arrived as u64 <= live_bytes(&cluster)[0]);
    other.ok(&["rm", "x@1"]);
    other.ok(&["prune"]);
    assert_eq!(live_bytes(&cluster), [0]);
}

#[test]
fn a_device_that_is_retired_while_it_uploads_lists_nothing_broken() {
    let cluster = Cluster::with_flags(1, NO_TRASH);
    let (home, bytes) = (cluster.client(), noise(1, 12 * MIB));
    home.feed(&["upload", "-", "--name", "earlier"], &noise(2, 9000))
        .success();
    let sleeper = stalled_upload(&home, "x", &bytes);
    let other = copy_of(&home);
    let device = other.json(&["devices"])["devices"][0].clone();
    assert_eq!(
        [&device["unfinished"], &device["this"]],
        [&json!(1), &json!(false)]
    );
    other
        .run(&["devices", "retire", ""])
        .fails(2, "more digits");
    other.ok(&["devices", "retire", &device["id"].as_str().unwrap()[..8]]);
    assert!(other.json(&["prune"])["bytes"].as_u64().unwrap() > MIB as u64);

    let ended = sleeper.wait_with_output().unwrap();
    assert!(!ended.status.success() && String::from_utf8_lossy(&ended.stderr).contains("retired"));
    assert_eq!(titles(&other), ["earlier@1"]);
    home.feed(&["upload", "-", "--name", "x"], &bytes).success();
    other.ok(&["prune"]);
    assert_eq!(other.json(&["check", "--read-data"])["versions"], 2);
}

/// Takes a block out of a home's store behind its node's back.
pub fn lose(home: &Home, id: BlockId) {
    let store = Store::open(home.path().join("store"), Options::default()).unwrap();
    let row = store.row(Keyspace::Blocks, id).unwrap().unwrap();
    assert_eq!(store.discard(Keyspace::Blocks, &[row]).unwrap(), 1);
}

#[test]
fn a_lost_manifest_costs_only_its_files_and_its_version_can_be_removed() {
    let home = Home::new();
    for (name, seed) in [
        ("t/a/x", 1),
        ("t/b/y", 2),
        ("t/c", 3),
        ("t/same", 3),
        ("t/safe", 4),
        ("other", 5),
    ] {
        // Too long to share a pack.
        home.noise(name, seed, 200_000);
    }
    home.ok(&["upload", "t", "other"]);
    for path in ["t/a", "t/c"] {
        let id = home.json(&["locate", path])["blocks"][0]["id"]
            .as_str()
            .unwrap()
            .parse()
            .unwrap();
        lose(&home, id);
    }

    let checked = home
        .run(&["check", "--json"])
        .fails(5, "1 of 2 versions")
        .json();
    let damage = checked["damage"].as_array().unwrap().iter();
    assert_eq!(
        damage.map(|hit| &hit["path"]).collect::<Vec<&Value>>(),
        ["a", "c", "same"]
    );
    home.ok(&["check", "t/b", "--read-data"]);
    home.run(&["download", "t", "out"]).fails(5, "not restored");
    assert_eq!(
        files_under(&home.scratch("out")),
        ["out/b/y", "out/safe"].map(|name| home.scratch(name))
    );

    home.ok(&["rm", "other"]);
    home.run(&["prune"]).fails(5, "t@1");
    home.ok(&["rm", "t@1"]);
    home.ok(&["prune"]);
    assert_eq!(home.json(&["status"])["nodes"][0]["blocks"], 0);
}

#[test]
fn a_pipe_that_was_given_as_a_path_is_not_read_twice() {
    let cluster = Cluster::start(1);
    let home = cluster.client();
    let (upload, mut pipe) = Running::piped(home.command(&["upload", "/dev/stdin", "--name", "p"]));
    pipe.write_all(&noise(1, 12 * MIB)).unwrap();
    wait_until("the upload has claimed blocks", || {
        unfinished_bytes(&home) > MIB
    });
    let devices = home.json(&["devices"]);
    home.ok(&[
        "devices",
        "retire",
        devices["devices"][0]["id"].as_str().unwrap(),
    ]);
    drop(pipe);
    upload.finish().fails(1, "there is no version");
    assert!(titles(&home).is_empty());
}

#[test]
fn nothing_is_removed_while_the_catalog_may_be_partial() {
    let mut cluster = Cluster::start(3);
    let home = cluster.client();
    for text in [b"one", b"two"] {
        home.feed(&["upload", "-", "--name", "note"], text)
            .success();
    }
    cluster.nodes[1].stop();
    cluster.nodes[2].stop();
    for command in [&["rm", "note@1"][..], &["forget", "--keep-last", "1"]] {
        home.run(command).fails(5, "nothing was removed");
    }
    assert_eq!(titles(&home), ["note@1", "note@2"]);
}

#[test]
fn a_lost_pack_names_each_of_its_files_and_the_same_files_mend_it() {
    let home = Home::new();
    for (seed, name) in (1..).zip(["t/a", "t/b/c", "t/d"]) {
        home.noise(name, seed, 9000);
    }
    home.noise("t/large", 4, 200_000);
    home.ok(&["upload", "t"]);
    let pack = home.json(&["locate", "t/a"])["blocks"][0]["id"].take();
    lose(&home, pack.as_str().unwrap().parse().unwrap());
    for flags in [&[][..], &["--read-data"]] {
        let checked = home
            .run(&[&["check", "--json"], flags].concat())
            .fails(5, "1 of 1")
            .json();
        let damage = checked["damage"].as_array().unwrap().iter();
        assert_eq!(
            damage.map(|hit| &hit["path"]).collect::<Vec<&Value>>(),
            ["a", "b/c", "d"]
        );
    }
    home.ok(&["upload", "t"]);
    home.ok(&["check", "t@1", "--read-data"]);
}
