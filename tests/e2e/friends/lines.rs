//! A block crosses each house's line once, and a node keeps to its limits.

use std::time::{Duration, Instant};

use super::town::Router::{Cone, Open, Symmetric};
use super::town::*;

#[test]
#[ignore = "needs root, iproute2, nftables, vde-switch and vde-wirefilter"]
fn a_block_crosses_each_line_once_with_delay_and_loss() {
    const LENGTH: usize = 24 * MIB;
    let mut town = Town::with_round_trip(Duration::from_millis(40));
    for router in [Open, Cone, Cone, Cone, Cone] {
        town.add_node(router, &[]);
    }
    let client = town.add_client(Cone);
    town.wait_whole(1, 5);
    for house in 0..6 {
        town.internet
            .set_line(
                house,
                Line {
                    up: 20,
                    down: 100,
                    queue: 100,
                },
            )
            .unwrap();
    }
    town.internet.set_loss(10).unwrap();
    let mut file = Default::default();
    let (sent, came_back) = town.traffic_during(1, || file = town.upload(1, 1, LENGTH));
    assert!(
        sent < LENGTH * 5 / 4 && came_back < LENGTH / 8,
        "{sent} bytes out and {came_back} in"
    );
    let (_, fetched) = town.traffic_during(client, || town.assert_serves(client, &file));
    assert!(fetched < LENGTH * 5 / 4, "{fetched} bytes in");
    let status = town.status(1);
    assert_eq!((&status["verdict"], repaired(&status)), (&"safe".into(), 0));
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn holders_in_the_house_are_served_and_read_without_the_line() {
    const LENGTH: usize = 16 * MIB;
    let mut town = Town::of(&[Open, Cone, Cone]);
    let laptop = town.internet.add_machine(1, 1).unwrap();
    let laptop = town.add_home_on(laptop);
    town.ok(laptop, &["join", &town.ok(0, &["invite", "--client"])]);
    let mut file = Default::default();
    let (sent, came_back) = town.traffic_during(laptop, || file = town.upload(laptop, 1, LENGTH));
    assert!(
        sent < LENGTH * 5 / 4 && came_back < LENGTH / 8,
        "{sent} bytes out and {came_back} in"
    );
    for member in [1, laptop] {
        let (_, fetched) = town.traffic_during(member, || town.assert_serves(member, &file));
        assert!(fetched < LENGTH / 8, "{fetched} bytes in");
    }
}

/// A limit promises a least time, which no load on the machine can break.
fn assert_takes(seconds: f64, action: impl FnOnce()) {
    let began = Instant::now();
    action();
    assert!(
        began.elapsed().as_secs_f64() > seconds,
        "it took {:?}",
        began.elapsed()
    );
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn a_relay_keeps_to_its_limit() {
    let mut town = Town::new();
    town.add_node(Open, &["--relay-only", "--limit-relay", "1M"]);
    town.add_node(Symmetric, &[]);
    let client = town.add_client(Symmetric);
    town.wait_whole(client, 2);
    assert_takes(3.5, || drop(town.upload(client, 1, 4 * MIB)));
}

#[test]
fn a_node_keeps_to_its_limits_with_all_but_its_own_home() {
    let cluster = Cluster::with_flags(
        1,
        &[
            "--limit-upload",
            "00:00 1M, 12:00 1000K",
            "--limit-download",
            "1M",
        ],
    );
    let client = cluster.client();
    client.noise("data", 1, 3 * MIB);
    assert_takes(2.5, || drop(client.ok(&["upload", "data"])));
    assert_takes(2.5, || {
        assert!(client.run(&["cat", "data"]).stdout == noise(1, 3 * MIB))
    });

    // At that rate this would outlast the deadline of a test.
    let own = Node::start(
        Home::new(),
        &["--limit-upload", "16K", "--limit-download", "16K"],
    );
    own.home.noise("data", 2, 8 * MIB);
    own.home.ok(&["upload", "data"]);
    assert!(own.home.run(&["cat", "data"]).stdout == noise(2, 8 * MIB));
}

#[test]
fn a_timetable_goes_by_the_local_time() {
    let home = Home::new();
    home.noise("data", 1, 2 * MIB);
    // A time zone in which it is now between noon and one.
    let west = (jiff::Timestamp::now().as_second() / 3600 + 12) % 24;
    let run = |args: &[&str]| {
        let mut command = home.command(args);
        command.env("TZ", format!("AAA{west}"));
        drop(Running::start(command, None).finish().success());
    };
    // At 1K it would outlast the deadline of a test.
    run(&["upload", "data", "--limit-upload", "11:00 off, 15:00 1K"]);
    assert_takes(1.5, || {
        run(&["cat", "data", "--limit-download", "11:00 1M, 15:00 off"])
    });
    home.run(&["node", "--limit-upload", "8:00 500"])
        .refuses(2, "is the unit missing?");
    home.run(&["node", "--limit-repair", "8.00 1M, 9:00 off"])
        .refuses(2, "no time of day");
}

#[test]
fn a_node_that_takes_long_over_one_block_is_not_taken_for_down() {
    let mut cluster = Cluster::with_flags(1, &["--limit-upload", "48K"]);
    cluster.nodes[0].home.noise("data", 1, MIB);
    cluster.nodes[0].home.ok(&["upload", "data"]);
    let friend = cluster.add(&[]);
    wait_until("the friend has it all", || {
        let status = cluster.status();
        nodes(&status).all(|node| node["blocks"] == status["blocks"])
    });
    let log = cluster.nodes[friend].log();
    assert!(!log.contains("a node is down"), "{log}");
}
