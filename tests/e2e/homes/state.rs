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

    for list in ["revoked", "owners"] {
        assert_ne!(
            fs::read(cluster.nodes[0].home.path().join(list)).unwrap(),
            [1]
        );
    }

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
fn the_only_node_gets_new_credentials_from_its_kit() {
    let home = Home::new();
    store(&home);
    let kit = export(&home);
    // The second time, the kit names a node that the home no longer remembers.
    for _ in 0..2 {
        let credentials = home.path().join("keys/credentials");
        fs::write(&credentials, "rot").unwrap();
        home.run(&["ls"]).refuses(1, "move the file away");
        fs::remove_file(credentials).unwrap();
        home.run(&["ls"]).refuses(1, "was in a ring");
        home.run(&["cat", "file"]).refuses(1, "was in a ring");
        for _ in 0..2 {
            key(&home, &["import", &kit], PASSPHRASE).success();
            assert_eq!(home.ok(&["cat", "file"]), "bytes");
            store(&home);
        }
        assert_eq!(home.json(&["status"])["nodes"].as_array().unwrap().len(), 1);
    }
}

#[test]
fn a_home_that_has_lost_its_owner_makes_no_new_one_unasked() {
    let home = Home::new();
    store(&home);
    let kit = export(&home);
    let owner = home.path().join("keys/owner");
    fs::remove_file(&owner).unwrap();
    // Each trace of the owner is enough without those before it. The last is the file `owners`.
    for trace in ["has-owner", "keys/device", "cache", ""] {
        for args in [&["ls"][..], &["upload", "file"], &["key", "export", "new"]] {
            home.run(args).refuses(1, "dhtfs key import");
        }
        assert!(!owner.exists());
        if !trace.is_empty() {
            fs::rename(
                home.path().join(trace),
                home.scratch(trace.replace('/', "-")),
            )
            .unwrap();
        }
    }
    key(&home, &["import", &kit], PASSPHRASE).success();
    assert_eq!(home.ok(&["cat", "file"]), "bytes");

    let renew = ["export", "new", "--new-owner"];
    key(&home, &renew, PASSPHRASE).refuses(2, "has not lost");
    fs::remove_file(&owner).unwrap();
    key(&home, &renew, PASSPHRASE).fails(0, "is new");
    store(&home);
}

#[test]
fn a_node_that_holds_only_the_files_of_others_has_lost_no_owner() {
    let cluster = Cluster::start(3);
    store(&cluster.client());
    cluster.wait_replicated();
    for node in &cluster.nodes {
        assert_eq!(node.home.ok(&["ls"]), "");
        store(&node.home);
    }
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
