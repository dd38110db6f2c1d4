//! A holder that is up, but lacks part of its arcs, does not stand in for one that is down.

use std::fs;

use super::*;

/// Asserts that `home` gives up `node` only by force.
#[track_caller]
fn assert_is_guarded(home: &Home, node: &Node) {
    for command in ["retire", "revoke"] {
        home.run(&[command, &node.id()])
            .refuses(6, "may have the last copy");
    }
}

#[test]
fn a_holder_without_room_does_not_vouch_for_the_others() {
    for limit in [["--quota", "100K"], ["--capacity", "6M"]] {
        let mut cluster = ring(1, 2, &[&["--zone", "office"], &limit[..]].concat());
        for _ in 0..2 {
            cluster.add(&["--zone", "home"]);
        }
        cluster.wait_settled();
        wait_caught_up(&cluster);
        let client = cluster.client();
        client.noise("large", 1, 12_000_000);
        client.ok(&["upload", "large"]);

        cluster.nodes[1].kill();
        cluster.nodes[2].kill();
        assert_status(&client, 5, "may be only on nodes that are down");
        assert_is_guarded(&cluster.nodes[0].home, &cluster.nodes[1]);

        cluster.nodes[1].restart();
        cluster.nodes[2].restart();
        client.ok(&["check"]);
    }
}

#[test]
fn a_holder_that_has_lost_its_store_and_its_state_does_not_vouch_for_the_others() {
    for lost in [&["safety"][..], &["safety", "last-run"]] {
        let mut cluster = ring(3, 2, &[]);
        upload_files(&cluster.client(), "files", 40);
        cluster.nodes[1].kill();
        cluster.nodes[2].kill();
        let root = cluster.nodes[1].home.path();
        fs::remove_dir_all(root.join("store")).unwrap();
        fs::create_dir_all(root.join("store/segments")).unwrap();
        for name in lost {
            fs::remove_file(root.join(name)).unwrap();
        }
        cluster.nodes[1].restart();
        assert_is_guarded(&cluster.nodes[0].home, &cluster.nodes[2]);
    }
}

#[test]
fn stores_that_vanish_from_homes_with_no_safety_file_are_a_possible_loss() {
    let mut cluster = ring(3, 2, &[]);
    let client = cluster.client();
    upload_files(&client, "files", 40);
    for node in &mut cluster.nodes[1..] {
        node.kill();
        fs::remove_dir_all(node.home.path().join("store")).unwrap();
        fs::remove_file(node.home.path().join("safety")).unwrap();
    }
    cluster.nodes[1].restart();
    cluster.nodes[2].restart();
    wait_status(&client, 5, "lost its store, and no other holder was left");
}

#[test]
fn a_holder_that_repair_has_yet_to_fill_does_not_vouch_for_the_others() {
    let mut cluster = ring(3, 2, &["--limit-repair", "2K"]);
    let client = cluster.client();
    upload_files(&client, "files", 200);
    cluster.nodes[1].kill();
    cluster.wait_settled();
    cluster.nodes[0]
        .home
        .ok(&["retire", &cluster.nodes[1].id()]);
    wait_until("the first node knows that it is behind", || {
        let status = cluster.status();
        let mut nodes = status["nodes"].as_array().unwrap().iter();
        nodes.any(|node| node["id"] == cluster.nodes[0].id() && node["catching_up"] == true)
    });
    cluster.nodes[2].kill();
    assert_is_guarded(&cluster.nodes[0].home, &cluster.nodes[2]);
}

#[test]
fn giving_up_one_holder_by_force_leaves_the_other_guarded() {
    let mut cluster = ring(3, 2, &[]);
    upload_files(&cluster.client(), "files", 40);
    cluster.nodes[1].kill();
    cluster.nodes[2].kill();
    let home = &cluster.nodes[0].home;
    home.run(&["retire", "--force", &cluster.nodes[1].id()])
        .fails(0, "accept-loss");
    assert_is_guarded(home, &cluster.nodes[2]);
    assert_status(home, 5, "Bring back");
}

#[test]
fn a_known_loss_outlasts_the_node_that_knew_of_it() {
    let mut cluster = ring(2, 1, &[]);
    let client = cluster.client();
    upload_files(&client, "files", 80);
    cluster.nodes[1].stop();
    for segment in fs::read_dir(cluster.nodes[1].home.path().join("store/segments")).unwrap() {
        let path = segment.unwrap().path();
        let mut bytes = fs::read(&path).unwrap();
        let middle = bytes.len() / 2;
        bytes[middle..middle + 8000].fill(0);
        fs::write(path, bytes).unwrap();
    }
    cluster.nodes[1].restart();
    assert_ne!(client.run(&["check", "--read-data"]).code, Some(0));
    wait_status(&client, 5, "no live node has a good copy");

    let damaged = &cluster.nodes[1];
    (cluster.nodes[0].home.run(&["revoke", &damaged.id()])).refuses(6, "last copy");
    damaged.home.run(&["leave"]).fails(0, "possible loss");
    cluster.nodes[1].wait().success();
    assert_status(&client, 5, "no other node has some of its data");
}

#[test]
fn a_node_that_returns_empty_does_not_close_its_own_loss() {
    let mut cluster = ring(2, 1, &[]);
    let client = cluster.client();
    for _ in 0..3 {
        cluster.nodes[1].stop();
        cluster.nodes[1].restart();
    }
    upload_files(&client, "files", 40);
    cluster.nodes[1].kill();
    let retire = ["retire", "--force", &cluster.nodes[1].id()];
    cluster.nodes[0].home.run(&retire).fails(0, "accept-loss");

    let root = cluster.nodes[1].home.path();
    fs::remove_file(root.join("last-run")).unwrap();
    fs::remove_dir_all(root.join("store")).unwrap();
    for _ in 0..2 {
        cluster.nodes[1].restart();
        cluster.wait_settled();
        wait_caught_up(&cluster);
        upload_files(&client, "more", 40);
        assert_status(&client, 5, "was retired with --force");
        cluster.nodes[1].stop();
    }
}

#[test]
fn a_newcomer_that_has_its_share_is_not_said_to_have_lost_its_ring() {
    let mut cluster = ring(3, 2, EAGER);
    let client = cluster.client();
    upload_files(&client, "files", 40);
    cluster.nodes[2].kill();
    let late = cluster.add(EAGER);
    cluster.wait_settled();
    upload_files(&client, "more", 40);
    cluster.nodes[0].kill();
    cluster.nodes[1].kill();
    let text = assert_status(&cluster.nodes[late].home, 5, "Bring back the 3 nodes");
    assert!(!text.contains("cannot find its ring"), "{text}");
}
