//! The verdict is not Safe while data may lie where nobody can count it.

use std::fs;

use super::*;
use crate::ring::healing::holders;

#[test]
fn new_blocks_on_spares_do_not_hide_a_dead_arc() {
    let mut cluster = ring(6, 3, &[HTTP, EAGER].concat());
    let client = cluster.client();
    upload_files(&client, "old", 60);
    let dead = holders(&client, "old").remove(0);
    let dead: Vec<_> = dead.iter().map(|id| cluster.index_of(id)).collect();
    dead.iter().for_each(|&index| cluster.nodes[index].kill());
    cluster.wait_settled();
    upload_files(&client, "new", 400);
    cluster.wait_replicated();

    assert_status(
        &client,
        5,
        "At risk: some data may be only on nodes that are down",
    );
    assert_eq!(client.json(&["status"])["can_lose"], 0);
    let survivor = cluster.nodes.iter().find(|node| node.is_up()).unwrap();
    assert!(fetch(survivor, "").1.contains("At risk: "));
    let metrics = fetch(survivor, "metrics").1;
    for line in [
        "ring_safe 0",
        "ring_out_of_reach 1",
        "ring_can_lose_nodes 0",
    ] {
        assert!(metrics.contains(&format!("dhtfs_{line}\n")), "{metrics}");
    }
    let retire = ["retire", &cluster.nodes[dead[0]].id()];
    survivor
        .home
        .run(&retire)
        .refuses(6, "may have the last copy");

    dead.iter()
        .for_each(|&index| cluster.nodes[index].restart());
    wait_status(&client, 0, "Safe: ");
    client.ok(&["check"]);
}

#[test]
fn one_dead_node_is_made_up_for_but_two_could_have_taken_an_upload() {
    let mut cluster = ring(5, 3, EAGER);
    let client = cluster.client();
    upload_files(&client, "files", 20);
    cluster.nodes[4].kill();
    wait_status(&client, 0, "Safe: every block has 3 copies");
    cluster.nodes[3].kill();
    wait_status(
        &client,
        6,
        "Degraded: an upload may have reached only nodes that are down",
    );

    // The others were there throughout, so these two have no last copy.
    for gone in [3, 4] {
        cluster.nodes[0]
            .home
            .ok(&["retire", &cluster.nodes[gone].id()]);
    }
    wait_status(&client, 0, "Safe: ");
    client.ok(&["check"]);
}

#[test]
fn nodes_that_were_away_during_an_upload_do_not_vouch_for_it() {
    let mut cluster = ring(3, 3, &[]);
    let client = cluster.client();
    cluster.nodes[0].kill();
    upload_files(&client, "files", 5);
    cluster.nodes[1].kill();
    cluster.nodes[2].kill();
    cluster.nodes[0].restart();

    assert_status(
        &client,
        5,
        "At risk: some data may be only on nodes that are down",
    );
    let retire = ["retire", &cluster.nodes[1].id()];
    cluster.nodes[0].home.run(&retire).refuses(6, "--force");
}

#[test]
fn a_node_that_ran_alone_is_not_made_up_for() {
    let mut cluster = ring(4, 3, EAGER);
    let client = cluster.client();
    cluster.nodes[1..].iter_mut().for_each(Node::stop);
    client
        .feed(&["upload", "-", "--min-copies", "1"], &noise(1, 9000))
        .success();
    cluster.nodes[0].kill();
    cluster.nodes[1..].iter_mut().for_each(Node::restart);
    wait_status(&client, 6, "Degraded: an upload may have reached only");
    cluster.nodes[0].restart();
    wait_status(&client, 0, "Safe: ");
    client.ok(&["check"]);
}

#[test]
fn a_node_that_is_restored_from_a_backup_does_not_vouch_for_a_later_upload() {
    let mut cluster = ring(3, 3, &[]);
    let client = cluster.client();
    upload_files(&client, "earlier", 5);
    cluster.wait_replicated();
    let (store, backup) = (
        cluster.nodes[1].home.path().join("store"),
        client.scratch("backup"),
    );
    cluster.nodes[1].stop();
    cp("-a", &store, &backup);
    cluster.nodes[1].restart();
    cluster.nodes[2].kill();
    upload_files(&client, "later", 5);
    cluster.nodes[..2].iter_mut().for_each(Node::kill);
    fs::remove_dir_all(&store).unwrap();
    fs::rename(backup, store).unwrap();
    cluster.nodes[1..].iter_mut().for_each(Node::restart);

    let doubt = "fewer than 3 copies, and an upload may have reached only nodes that are down";
    wait_status(&client, 6, doubt);
    cluster.nodes[0].restart();
    wait_status(&client, 0, "Safe: ");
    client.ok(&["download", "later", "copy"]);
}

#[test]
fn a_node_that_stood_still_during_an_upload_does_not_vouch_for_it() {
    let mut cluster = ring(3, 3, &[]);
    let client = cluster.client();
    cluster.nodes[0].signal(Signal::STOP);
    wait_until("the others find it down", || {
        cluster.nodes[1].log().contains("a node is down")
    });
    upload_files(&client, "files", 5);
    cluster.nodes[1].kill();
    cluster.nodes[2].kill();
    cluster.nodes[0].signal(Signal::CONT);
    wait_status(
        &client,
        5,
        "At risk: some data may be only on nodes that are down",
    );
}

#[test]
fn holders_that_come_back_empty_do_not_vouch_for_one_that_is_down() {
    let mut cluster = ring(3, 3, &[]);
    let client = cluster.client();
    upload_files(&client, "files", 5);
    cluster.nodes.iter_mut().for_each(Node::stop);
    for node in &mut cluster.nodes[..2] {
        fs::remove_dir_all(node.home.path().join("store")).unwrap();
        node.restart();
    }
    assert_status(&client, 5, "At risk: ");
    cluster.nodes[0].restart();
    assert_status(&client, 5, "At risk: ");

    cluster.nodes[2].restart();
    wait_caught_up(&cluster);
    wait_status(&client, 0, "Safe: every block has 3 copies");
}

#[test]
fn losing_every_holders_store_is_remembered_as_a_loss() {
    let mut cluster = ring(2, 2, &[]);
    let client = cluster.client();
    upload_files(&client, "files", 5);
    cluster.nodes.iter_mut().for_each(Node::stop);
    for node in &mut cluster.nodes {
        fs::remove_dir_all(node.home.path().join("store")).unwrap();
        node.restart();
    }
    assert_status(&client, 5, "At risk: ");
    wait_caught_up(&cluster);
    assert_status(&client, 5, "lost its store");
    cluster.nodes[1].home.ok(&["accept-loss"]);
    // In listing the backups, `status` has given the nodes back the catalog that the client had cached.
    assert_status(&client, 0, "Blocks: 0.");
    client.run(&["check"]).fails(5, "");
}

#[test]
fn a_node_from_a_kit_of_dead_addresses_says_that_it_cannot_find_its_ring() {
    let mut cluster = ring(1, 3, &[]);
    upload_files(&cluster.nodes[0].home, "files", 2);
    let (heir, kit) = (Home::new(), cluster.nodes[0].home.scratch("kit"));
    let key = |home: &Home, args: &[&str]| {
        let mut command = home.command(&[&["key"], args, &[kit.to_str().unwrap()]].concat());
        command.env("DHTFS_PASSPHRASE", "a long passphrase");
        Running::start(command, None).finish().success();
    };
    key(&cluster.nodes[0].home, &["export"]);
    cluster.add(&[]);
    cluster.wait_settled();
    wait_caught_up(&cluster);
    cluster.nodes[0].kill();
    key(&heir, &["import"]);

    let mut heir = Node::start(heir, &[]);
    let text = assert_status(&heir.home, 5, "cannot find its ring");
    assert!(
        text.starts_with("At risk: ") && text.contains("--peer"),
        "{text}"
    );
    wait_until("its log says so", || {
        heir.log().contains("cannot find its ring")
    });

    heir.stop();
    key(
        &heir.home,
        &["import", "--peer", &cluster.nodes[1].address().to_string()],
    );
    heir.restart();
    wait_status(&heir.home, 6, "Degraded: ");
    heir.home.ok(&["check"]);
}
