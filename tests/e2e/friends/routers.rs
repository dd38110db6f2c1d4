//! Nodes and clients behind every kind of router are full members.

use super::town::Router::{Bare, Cone, Double, Ipv6, Open, Symmetric};
use super::town::*;

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn every_pair_of_routers_works_and_is_direct_where_it_can_be() {
    let mut routers = [Open, Cone, Bare, Symmetric, Double].repeat(2);
    let mut town = Town::new();
    for &router in &routers {
        town.add_node(router, &["--trash-for", "0"]);
    }
    let housemate = town.internet.add_machine(3, 1).unwrap();
    let housemate = town.add_home_on(housemate);
    town.join(housemate, &["--trash-for", "0"]);
    routers.push(Symmetric);
    let all = routers.len();
    let must_relay = |a: usize, b: usize| {
        let pair = [routers[a], routers[b]];
        town.members[a].machine.house != town.members[b].machine.house
            && pair.contains(&Symmetric)
            && !pair.contains(&Open)
    };
    for from in 0..all {
        town.wait_for(from, "each path is the best that there is", |status| {
            let expected = |to| {
                if must_relay(from, to) {
                    "relayed"
                } else {
                    "direct"
                }
            };
            (0..all).all(|to| node(status, to)["path"] == expected(to))
        });
    }
    town.wait_whole(0, all);

    let files = Vec::from_iter((0..all).map(|member| town.upload(member, member as u64, MIB / 2)));
    for member in 0..all {
        files
            .iter()
            .for_each(|file| town.assert_serves(member, file));
    }

    // Every node has to fetch from the others, and later to hand over to them.
    let held = |status: &serde_json::Value| {
        nodes(status)
            .filter_map(|it| it["blocks"].as_u64())
            .sum::<u64>()
    };
    for copies in [all as u64, 2] {
        town.ok(0, &["ring", "set", "--copies", &copies.to_string()]);
        town.wait_for(3, "repair has followed", |status| {
            status["verdict"] == "safe"
                && Some(held(status)) == status["blocks"].as_u64().map(|it| it * copies)
        });
    }

    for member in 5..all {
        town.ok(member, &["rm", "--yes", "data"]);
        town.ok(member, &["prune"]);
    }
    town.wait_for(0, "the pruned blocks are gone", |status| {
        nodes(status)
            .filter_map(|it| it["bytes"].as_u64())
            .sum::<u64>()
            < 6 * MIB as u64
    });
    for member in [1, 2, 3, 4, 5] {
        town.ok(member, &["leave"]);
    }
    assert_eq!(town.wait_whole(8, all - 5)["verdict"], "safe");
    files[..5]
        .iter()
        .for_each(|file| town.assert_serves(2, file));
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn a_direct_path_spares_the_relay_and_outlives_it() {
    let mut town = Town::new();
    town.add_node(Open, &["--relay-only"]);
    for router in [Cone, Bare, Double] {
        town.add_node(router, &[]);
    }
    let client = town.add_client(Cone);
    for member in 1..4 {
        town.wait_for(member, "all paths are direct", |status| {
            (0..4).all(|to| node(status, to)["path"] == "direct")
        });
    }
    town.wait_whole(0, 4);
    let (sent, _) = town.traffic_during(0, || {
        let file = town.upload(1, 1, 48 * MIB);
        town.assert_serves(client, &file);
    });
    // The blocks have gone to two houses and then to the client's.
    assert!(sent < 3 * 48 * MIB / 100, "the relay sent {sent} bytes");
    assert_eq!(node(&town.status(0), 0)["blocks"], 0);

    town.kill(0);
    town.members[2].home.noise("later", 2, 4 * MIB);
    town.ok(2, &["upload", "later", "--min-copies", "3"]);
    let status = town.wait_whole(3, 3);
    assert_eq!(
        status["verdict"], "safe",
        "a relay's absence endangers nothing"
    );
}

#[test]
#[ignore = "needs root, iproute2, nftables and IPv6"]
fn firewalls_for_ipv6_are_opened_too() {
    let mut town = Town::new();
    town.add_node(Ipv6, &[]);
    let friend = town.add_home(Ipv6);
    super::inviting::join_by_reply(&mut town, friend, &[]);
    town.wait_whole(friend, 2);
    town.members[0].home.noise("data", 1, MIB);
    town.ok(0, &["upload", "data", "--min-copies", "2"]);
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn a_command_with_no_daemon_runs_its_node_behind_a_router() {
    let mut town = Town::of(&[Open, Cone, Symmetric]);
    town.kill(1);
    town.members[1].home.noise("data", 1, 3 * MIB);
    town.ok(1, &["upload", "data", "--min-copies", "3"]);
    assert!(town.run(1, &["cat", "data"]).success().stdout == noise(1, 3 * MIB));
}
