//! Rings in which the released binary and this one meet: `cargo test --test upgrade`.
#![cfg(test)]

#[path = "../e2e/support/cluster.rs"]
pub mod cluster;
#[path = "../e2e/support/process.rs"]
pub mod process;
mod released;

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use crate::cluster::*;

const LENGTH: usize = 3 << 20;

fn old_home() -> Home {
    let mut home = Home::new();
    home.binary = released::BINARY.clone();
    home
}

fn old_ring(size: usize) -> Cluster {
    let mut cluster = Cluster {
        nodes: vec![Node::start(old_home(), &["--trash-for", "0"])],
    };
    (1..size).for_each(|_| _ = cluster.adopt(old_home(), &["--trash-for", "0"]));
    cluster.wait_replicated();
    cluster
}

fn old_client(cluster: &Cluster) -> Home {
    let home = old_home();
    home.ok(&["join", &cluster.invite(&["--client"])]);
    home
}

fn upgrade(node: &mut Node) {
    node.stop();
    node.home.binary = Home::new().binary;
    node.restart();
}

/// Uploads the noise of `seed`, and gives its link.
fn store(home: &Home, name: &str, seed: u64) -> String {
    home.noise(name, seed, LENGTH);
    home.ok(&["upload", name])
}

fn assert_serves(home: &Home, (link, seed): &(String, u64)) {
    assert!(home.run(&["cat", link]).success().stdout == noise(*seed, LENGTH));
}

/// Sets its flag when the test ends or fails, so that the load stops.
struct Stop<'a>(&'a AtomicBool);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

#[test]
fn a_ring_is_upgraded_one_node_at_a_time_under_load() {
    let mut cluster = old_ring(4);
    let mut clients = [old_client(&cluster), cluster.client()];
    let kept = Mutex::new(Vec::new());
    let count = || kept.lock().unwrap().len();
    let is_over = AtomicBool::new(false);
    // No command may fail, whichever node is restarting.
    let load = |client: &Home, first_seed: u64| {
        for seed in (first_seed..)
            .step_by(2)
            .take_while(|_| !is_over.load(Relaxed))
        {
            let version = (store(client, "kept", seed), seed);
            store(client, "passing", seed + 1);
            client.ok(&["rm", "--yes", "passing"]);
            let earlier = {
                let mut kept = kept.lock().unwrap();
                kept.push(version);
                kept[fastrand::usize(..kept.len())].clone()
            };
            assert_serves(client, &earlier);
        }
    };
    thread::scope(|scope| {
        let _stop = Stop(&is_over);
        scope.spawn(|| load(&clients[0], 0));
        scope.spawn(|| load(&clients[1], 1 << 32));
        let go_on = || {
            let goal = count() + 6;
            wait_until("more is stored", || count() >= goal);
        };
        go_on();
        for node in [2, 0, 3, 1] {
            upgrade(&mut cluster.nodes[node]);
            cluster.wait_settled();
            go_on();
        }
    });

    let kept = kept.into_inner().unwrap();
    cluster.wait_replicated();
    for client in &clients {
        client.ok(&["prune"]);
    }
    for client in &clients {
        client.ok(&["check", "--read-data"]);
        kept.iter()
            .for_each(|version| assert_serves(client, version));
    }
    clients[0].binary = Home::new().binary;
    let listed = |client: &Home| {
        client.json(&["versions", "kept"])["versions"]
            .as_array()
            .unwrap()
            .len()
    };
    assert_eq!(clients.iter().map(listed).sum::<usize>(), kept.len());
    wait_until("the ring is safe", || cluster.status()["verdict"] == "safe");
    println!(
        "{} versions were stored during the upgrade, and all are whole",
        kept.len()
    );
}

#[test]
fn old_nodes_join_a_new_ring_and_leave_it() {
    let mut cluster = Cluster::start(2);
    let client = old_client(&cluster);
    let version = (store(&client, "data", 1), 1);
    let old = [(); 2].map(|()| cluster.adopt(old_home(), &[]));
    cluster.wait_replicated();
    cluster.nodes[old[0]].home.ok(&["leave"]);
    cluster.nodes[old[0]].wait().success();
    cluster.wait_replicated();
    (0..2).for_each(|node| cluster.nodes[node].kill());
    assert_serves(&cluster.nodes[old[1]].home, &version);
}

#[test]
fn copies_change_only_without_old_nodes_and_old_clients_go_on() {
    let mut cluster = old_ring(3);
    // It may run a node, and does not.
    let client = old_home();
    client.ok(&["join", &cluster.invite(&[])]);
    let version = (store(&client, "data", 1), 1);
    let set = |cluster: &Cluster| cluster.nodes[0].home.run(&["ring", "set", "--copies", "2"]);
    for node in 0..2 {
        upgrade(&mut cluster.nodes[node]);
        cluster.wait_settled();
        set(&cluster).fails(1, "older dhtfs");
    }
    upgrade(&mut cluster.nodes[2]);
    cluster.wait_settled();
    set(&cluster).success();
    cluster.wait_replicated();

    let later = (store(&client, "data", 2), 2);
    client.ok(&["prune"]);
    [version, later]
        .iter()
        .for_each(|it| assert_serves(&client, it));

    let ticket = cluster.invite(&[]);
    let refused = old_home().run(&["node", "--listen", "127.0.0.1:0", "--join", &ticket]);
    assert_ne!(refused.code, Some(0));
    assert!(refused.stderr.contains("upgrade"), "{}", refused.stderr);
}

/// A tree with packs, and with enough blocks to be pinned. `night` changes one file.
fn fill(home: &Home, night: u64) {
    for file in 0..200 {
        let path = format!("tree/{}/{file}", file / 5);
        if file == 0 || !home.scratch(&path).exists() {
            home.noise(path, file + (night << 32), 7000);
        }
    }
}

/// Another home of the owner of `home`, which runs the released binary.
fn old_device_of(home: &Home) -> Home {
    let with_passphrase = |home: &Home, args: &[&str]| {
        let mut command = home.command(args);
        command.env("DHTFS_PASSPHRASE", "a long phrase");
        Running::start(command, None).finish().success();
    };
    let _ = std::fs::remove_file(home.scratch("kit"));
    with_passphrase(home, &["key", "export", "kit"]);
    let old = old_home();
    with_passphrase(
        &old,
        &["key", "import", home.scratch("kit").to_str().unwrap()],
    );
    old
}

#[test]
fn an_old_prune_frees_nothing_that_a_new_version_needs_in_a_full_or_a_partial_view() {
    let mut cluster = Cluster::with_flags(3, &["--trash-for", "0"]);
    let mut home = old_client(&cluster);
    fill(&home, 0);
    home.ok(&["upload", "tree", "--min-copies", "3"]);
    home.binary = Home::new().binary;
    let devices = [(); 3].map(|()| old_device_of(&home));
    home.ok(&["rm", "--yes", "tree"]);

    // The third node misses the next versions. Each view is then pruned by a home that has seen no other.
    for (night, old) in (1..).zip(&devices[..2]) {
        cluster.nodes[2].stop();
        fill(&home, night);
        home.ok(&["upload", "tree"]);
        (0..2).for_each(|node| cluster.nodes[node].stop());
        cluster.nodes[2].restart();
        let pruned = old.run(&["prune"]);
        if night == 1 {
            assert!(!pruned.success().text().contains("released 0 blocks"));
        } else {
            pruned.fails(1, "needs a newer dhtfs");
        }
        (0..2).for_each(|node| cluster.nodes[node].restart());
        cluster.wait_replicated();
        home.ok(&["check", "--read-data"]);
        home.ok(&["forget", "--keep-last", "1"]);
    }

    let old = &devices[2];
    let device = home.json(&["devices"])["devices"][0]["id"].take();
    old.ok(&["devices", "retire", device.as_str().unwrap()]);
    old.run(&["prune"]).fails(1, "needs a newer dhtfs");
    old.run(&["cat", "tree/0/0"]).fails(1, "manifest version 2");
    let restored = old.run(&["download", "tree", "out"]);
    assert!(restored.code != Some(0) && restored.stderr.contains("manifest version 2"));
    home.ok(&["prune"]);
    home.ok(&["check", "--read-data"]);
    assert!(home.run(&["cat", "tree/0/0"]).success().stdout == noise(2 << 32, 7000));
}

#[test]
fn uploads_keep_to_format_1_until_the_owners_other_hosts_are_upgraded() {
    let cluster = old_ring(3);
    let home = cluster.client();
    store(&home, "first", 1);
    let mut old = old_device_of(&home);
    old.noise("data", 2, LENGTH);
    old.ok(&["upload", "data", "--host", "desktop"]);

    fill(&home, 0);
    home.run(&["upload", "tree"])
        .fails(0, "\"desktop\" still backs up with an older dhtfs");
    old.ok(&["download", "tree", "out"]);
    old.ok(&["prune"]);

    old.binary = Home::new().binary;
    old.ok(&["upload", "data", "--host", "desktop"]);
    for night in 1..3 {
        fill(&home, night);
        let uploaded = home.run(&["upload", "tree", "--json"]).success();
        assert!(!uploaded.stderr.contains("older dhtfs"));
        assert!(
            uploaded.json()["uploads"][0]["sent_bytes"]
                .as_u64()
                .unwrap()
                < 20_000
        );
    }
    home.ok(&["forget", "--keep-last", "1"]);
    home.ok(&["prune"]);
    old.ok(&["check", "--read-data"]);
    assert!(old.run(&["cat", "tree/0/0"]).success().stdout == noise(2 << 32, 7000));
}

#[test]
fn an_old_client_neither_counts_nor_frees_what_a_locked_home_stores() {
    let cluster = Cluster::with_flags(3, &["--trash-for", "0"]);
    let mut home = cluster.client();
    let before = (store(&home, "data", 1), 1);
    let old = old_device_of(&home);
    let mut lock = home.command(&["key", "lock", "kit"]);
    lock.env("DHTFS_PASSPHRASE", "a long phrase");
    Running::start(lock, None).finish().success();
    let after = (store(&home, "data", 2), 2);

    old.ok(&["forget", "--keep-last", "1"]);
    let device = home.json(&["versions"])["versions"][1]["device"].take();
    old.ok(&["devices", "retire", device.as_str().unwrap()]);
    old.run(&["prune"]).fails(1, "needs a newer dhtfs");
    let later = (store(&home, "data", 3), 3);
    let mut prune = home.command(&["prune", "--kit", "kit"]);
    prune.env("DHTFS_PASSPHRASE", "a long phrase");
    Running::start(prune, None).finish().success();
    for version in [before, after, later] {
        assert_serves(&home, &version);
    }

    home.binary = old.binary.clone();
    home.run(&["ls"]).fails(1, "needs a newer dhtfs");
}
