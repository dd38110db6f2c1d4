//! Homes whose small files are cut short or gone.

use std::fs;

use super::{PASSPHRASE, export, key, store};
use crate::support::cluster::*;

fn truncate(home: &Home, files: &[&str]) {
    for file in files {
        fs::write(home.path().join(file), [1]).unwrap();
    }
}

#[test]
fn a_node_with_truncated_files_starts_and_knows_its_ring() {
    let mut cluster = Cluster::start(2);
    cluster.nodes.iter_mut().for_each(Node::stop);
    let founder = &mut cluster.nodes[0];
    truncate(&founder.home, &["peers", "last-run", "revoked", "owners"]);
    founder.restart();
    assert_eq!(cluster.status()["nodes"].as_array().unwrap().len(), 2);

    // A running node mends the files by which commands find it.
    truncate(&cluster.nodes[0].home, &["peers", "last-run"]);
    assert_eq!(cluster.status()["nodes"].as_array().unwrap().len(), 2);
}

#[test]
fn a_node_that_has_lost_both_lists_is_no_ring_of_one() {
    let mut cluster = Cluster::start(2);
    cluster.nodes.iter_mut().for_each(Node::stop);
    let founder = &mut cluster.nodes[0];
    truncate(&founder.home, &["peers", "peers.spare"]);
    for _ in 0..2 {
        founder.restart();
        let status = founder.home.run(&["status"]);
        status.fails(5, "cannot find its ring");
        founder.stop();
    }
    cluster.nodes.iter_mut().for_each(Node::restart);
    wait_until("the founder is found", || {
        cluster.nodes[0].home.run(&["status"]).code == Some(0)
    });
    cluster.wait_settled();
}

#[test]
fn the_only_node_goes_on_as_it_is_advised_to() {
    let home = Home::new();
    store(&home);
    truncate(&home, &["peers"]);
    assert_eq!(home.ok(&["cat", "file"]), "bytes");
    truncate(&home, &["peers", "peers.spare"]);
    home.run(&["ls"]).fails(5, "delete that file");
    fs::remove_file(home.path().join("peers")).unwrap();
    assert_eq!(home.ok(&["cat", "file"]), "bytes");

    fs::remove_file(home.path().join("keys/credentials")).unwrap();
    home.run(&["upload", "file"]).refuses(1, "dhtfs init");
    home.ok(&["init"]);
    assert_eq!(home.ok(&["cat", "file"]), "bytes");
}

#[test]
fn a_client_is_told_what_mends_each_file_and_that_works() {
    let mut cluster = Cluster::start(1);
    let (ticket, client) = (cluster.invite(&["--client"]), Home::new());
    client.ok(&["join", &ticket]);
    store(&client);
    let kit = export(&client);

    truncate(&client, &["peers", "revoked"]);
    client.run(&["ls"]).refuses(1, "dhtfs join TICKET");
    client.ok(&["join", &ticket]);
    assert_eq!(client.ok(&["cat", "file"]), "bytes");
    for file in ["keys/owner", "keys/credentials"] {
        truncate(&client, &[file]);
        client.run(&["ls"]).refuses(1, "dhtfs key import");
        fs::rename(client.path().join(file), client.scratch("away")).unwrap();
        key(&client, &["import", &kit], PASSPHRASE).success();
        assert_eq!(client.ok(&["cat", "file"]), "bytes");
    }

    cluster.nodes[0].stop();
    truncate(&client, &["peers"]);
    client.run(&["join", &ticket]).fails(5, "cannot reach");
}

#[test]
fn a_founder_serves_without_its_authority_and_the_kit_gives_that_back() {
    let mut cluster = Cluster::start(1);
    let founder = &mut cluster.nodes[0];
    let kit = export(&founder.home);
    truncate(&founder.home, &["keys/authority"]);
    founder.restart();
    store(&founder.home);
    founder.home.run(&["invite"]).refuses(1, "dhtfs key import");
    key(&founder.home, &["import", &kit], PASSPHRASE).success();
    founder.restart();
    cluster.client();
}
