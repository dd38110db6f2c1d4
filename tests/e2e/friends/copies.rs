//! `dhtfs ring set --copies`.

use dhtfs_certs::{Authority, SecretKey};
use dhtfs_chord::Address;
use dhtfs_rpc::{Dialer, Request, Response, RingSettings};

use crate::ring::healing::{assert_serves, store, total};
use crate::support::cluster::*;

fn wait_for_exactly(cluster: &Cluster, copies: u64) {
    wait_until("every block has just its copies", || {
        let status = cluster.status();
        status["copies"] == copies
            && status["verdict"] == "safe"
            && Some(total(&status, "/blocks")) == status["blocks"].as_u64().map(|it| it * copies)
    });
}

#[test]
fn repair_follows_the_setting_down_and_up_on_a_node_that_was_away_too() {
    let mut cluster = Cluster::start(4);
    let client = cluster.client();
    let bytes = store(&client, "data", 12 << 20);
    cluster.nodes[3].kill();
    let set = |cluster: &Cluster, copies| {
        cluster.nodes[0]
            .home
            .run(&["ring", "set", "--copies", copies])
    };
    set(&cluster, "2").fails(0, "older dhtfs");
    // It hears of the change from another node than the founder.
    cluster.nodes[0].kill();
    cluster.nodes[3].restart();
    wait_until("it knows", || {
        cluster.nodes[3].home.path().join("ring-settings").exists()
    });
    cluster.nodes[0].restart();
    wait_for_exactly(&cluster, 2);
    assert_eq!(
        client.json(&["ring"]),
        serde_json::json!({ "copies": 2, "number": 1 })
    );
    client.noise("more", 2, 1 << 20);
    assert_eq!(client.json(&["upload", "more"])["uploads"][0]["copies"], 2);

    set(&cluster, "4").success();
    wait_for_exactly(&cluster, 4);
    (0..3).for_each(|node| cluster.nodes[node].kill());
    cluster.nodes[3].restart();
    assert_eq!(cluster.status()["copies"], 4);
    assert_serves(
        &cluster.nodes[3].home,
        client.json(&["versions", "data"])["versions"][0]["link"]
            .as_str()
            .unwrap(),
        &bytes,
    );
}

#[test]
fn more_copies_do_not_hide_that_the_only_one_is_on_a_node_that_is_down() {
    let home = Home::new();
    home.ok(&["init", "--copies", "2"]);
    let mut cluster = Cluster {
        nodes: vec![Node::start(home, &[])],
    };
    (0..2).for_each(|_| _ = cluster.add(&[]));
    cluster.wait_settled();
    cluster.nodes[0].home.ok(&["ring", "set", "--copies", "1"]);
    store(&cluster.nodes[0].home, "data", 12 << 20);
    cluster.nodes[2].kill();
    let founder = &cluster.nodes[0].home;
    founder.ok(&["ring", "set", "--copies", "2"]);
    cluster.wait_replicated();
    let status = cluster.status();
    assert_eq!(
        (&status["out_of_reach"], &status["can_lose"]),
        (&true.into(), &0.into())
    );
    founder
        .run(&["retire", &cluster.nodes[2].id()])
        .fails(6, "last copy");
}

#[test]
fn only_the_authority_changes_the_setting() {
    let mut cluster = Cluster::start(1);
    let friend = cluster.add(&[]);
    let friend = &cluster.nodes[friend].home;
    friend
        .run(&["ring", "set", "--copies", "1"])
        .refuses(7, "authority");
    cluster.nodes[0]
        .home
        .run(&["ring", "set", "--copies", "0"])
        .fails(2, "--copies");

    let forged = RingSettings::new(&Authority::new(SecretKey::generate().unwrap()), 9, 1, 3);
    let answer = tokio::runtime::Runtime::new().unwrap().block_on(async {
        let founder = vec![Address::Ip(cluster.nodes[0].address())];
        Dialer::new(&credentials(friend))
            .unwrap()
            .call_any(founder, Request::Settings(Some(forged)))
            .await
    });
    assert!(matches!(answer.unwrap().response, Response::Settings(None)));
    assert_eq!(friend.json(&["ring"])["copies"], 3);
}
