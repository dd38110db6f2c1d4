//! Relays die, routers forget, and addresses change.

use std::thread::sleep;
use std::time::Duration;

use super::town::Router::{Bare, Cone, Open, Symmetric};
use super::town::*;

const LINE: Line = Line {
    up: 20,
    down: 100,
    queue: 100,
};

/// Has `member` upload with all three copies, and does `harm` once a quarter has left its house.
fn upload_through(town: &mut Town, member: usize, seed: u64, harm: impl FnOnce(&mut Town)) {
    const LENGTH: usize = 16 * MIB;
    town.members[member].home.noise("data", seed, LENGTH);
    let sent = |town: &Town| town.internet.traffic(member).unwrap().sent as usize;
    let before = sent(town);
    let mut upload = town.spawn(member, &["upload", "data", "--min-copies", "3"]);
    wait_until("the upload is under way", || {
        sent(town) > before + LENGTH / 4 || !upload.is_running()
    });
    assert!(upload.is_running(), "{}", upload.stderr());
    harm(town);
    upload.finish().success();
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn a_transfer_outlasts_the_relay_that_carries_it() {
    let mut town = Town::new();
    for _ in 0..2 {
        town.add_node(Open, &["--relay-only"]);
    }
    for _ in 0..3 {
        town.add_node(Symmetric, &[]);
    }
    town.wait_whole(2, 5);
    wait_until("each names both relays", || {
        let peers = dhtfs_home::Home::at(town.members[2].home.path())
            .peers()
            .unwrap();
        peers
            .iter()
            .filter(|it| dhtfs_rpc::Relay::among(&it.addresses).len() == 2)
            .count()
            == 3
    });
    town.internet.set_line(2, LINE).unwrap();
    upload_through(&mut town, 2, 1, |town| {
        let busier = (0..2).max_by_key(|&relay| town.internet.traffic(relay).unwrap().sent);
        town.kill(busier.unwrap());
    });
    let status = town.wait_whole(3, 4);
    assert_eq!((&status["verdict"], repaired(&status)), (&"safe".into(), 0));
}

#[test]
#[ignore = "needs root, iproute2, nftables and conntrack"]
fn transfers_outlast_a_flushed_router_and_a_new_outside_address() {
    let mut town = Town::new();
    town.add_node(Open, &["--relay-only"]);
    for router in [Cone, Bare, Cone] {
        town.add_node(router, &[]);
    }
    town.wait_whole(1, 4);
    town.internet.set_line(1, LINE).unwrap();
    upload_through(&mut town, 1, 1, |town| {
        (1..3).for_each(|house| town.internet.flush(house).unwrap())
    });
    town.wait_whole(1, 4);
    for house in [1, 3] {
        upload_through(&mut town, 1, 2 + house as u64, |town| {
            town.internet.set_outside_address(house, 3).unwrap()
        });
        town.wait_whole(house, 4);
    }
    let status = town.status(2);
    assert_eq!((&status["verdict"], repaired(&status)), (&"safe".into(), 0));
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn an_idle_ring_keeps_its_paths_past_the_routers_timeouts_for_little() {
    const WINDOW: u64 = 45;
    let town = Town::of(&[Open, Cone, Bare, Cone, Symmetric]);
    (1..5).for_each(|house| town.internet.set_timeout(house, 20).unwrap());
    let file = town.upload(1, 1, 4 * MIB);
    town.wait_for(1, "it is safe", |status| {
        status["verdict"] == "safe" && node(status, 2)["path"] == "direct"
    });
    // The window is the measurement.
    let (sent, received) = town.traffic_during(4, || sleep(Duration::from_secs(WINDOW)));
    assert!(
        sent + received < 5000 * WINDOW as usize,
        "{sent} bytes out and {received} in"
    );
    let status = town.status(1);
    assert!(nodes(&status).all(|node| node["state"] == "up"), "{status}");
    assert_eq!(node(&status, 2)["path"], "direct");
    assert!((0..5).all(|member| !town.log(member).contains("a node is down")));
    town.assert_serves(4, &file);
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn addresses_follow_a_late_network_a_new_lease_and_a_long_pause() {
    let mut town = Town::new();
    let founder = town.add_home(Cone);
    let machine = town.members[founder].machine;
    town.internet.lease(machine, None).unwrap();
    town.start(founder, &[]);
    town.run(founder, &["invite"]).refuses(5, "no network");
    town.internet.lease(machine, Some(7)).unwrap();
    let housemate = town.internet.add_machine(0, 1).unwrap();
    let housemate = town.add_home_on(housemate);
    town.join(housemate, &[]);
    let friend = town.add_home(Open);
    super::inviting::join_by_reply(&mut town, friend, &[]);
    town.wait_whole(friend, 3);

    town.internet.lease(machine, Some(8)).unwrap();
    town.wait_for(friend, "the new address is known", |status| {
        node(status, founder)["address"] == "192.168.1.8:7420" && status["settled"] == true
    });
    town.wait_whole(housemate, 3);

    town.members[founder]
        .node
        .as_mut()
        .unwrap()
        .signal(Signal::STOP);
    town.wait_whole(friend, 2);
    let file = town.upload(friend, 1, MIB);
    town.internet.set_outside_address(0, 3).unwrap();
    town.members[founder]
        .node
        .as_mut()
        .unwrap()
        .signal(Signal::CONT);
    town.wait_for(founder, "it has caught up", |status| {
        status["verdict"] == "safe"
    });
    town.assert_serves(founder, &file);
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn a_ring_that_has_lost_its_only_relay_is_brought_together_by_an_address() {
    let mut town = Town::of(&[Open, Cone, Symmetric]);
    let file = town.upload(1, 1, MIB);
    town.run(0, &["leave"]).fails(0, "join --peer");
    town.kill(1);
    let forwarded = town
        .internet
        .forward_command(1, Some((7420, 7420)))
        .status();
    assert!(forwarded.unwrap().success());
    town.start(1, &[]);
    town.wait_whole(2, 1);
    town.run(
        2,
        &["join", "--peer", &Internet::outside_address(0).to_string()],
    )
    .fails(5, "list the members");
    town.ok(
        2,
        &["join", "--peer", &Internet::outside_address(1).to_string()],
    );
    town.wait_whole(1, 2);
    town.assert_serves(2, &file);
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn a_node_that_was_filled_on_the_local_network_is_carried_home() {
    let mut town = Town::new();
    let founder = town.add_home(Cone);
    let forwarded = town
        .internet
        .forward_command(0, Some((7420, 7420)))
        .status();
    assert!(forwarded.unwrap().success());
    town.ok(founder, &["init", "--copies", "2"]);
    town.start(
        founder,
        &["--advertise", "203.0.113.2", "--advertise", "192.168.1.2"],
    );
    let visitor = town.internet.add_machine(0, 1).unwrap();
    let friend = town.add_home_on(visitor);
    town.join(friend, &[]);
    town.wait_whole(friend, 2);
    let file = town.upload(founder, 1, 4 * MIB);
    town.kill(friend);
    town.members[friend].machine = town.internet.add_house(Symmetric).unwrap();
    town.start(friend, &[]);
    let status = town.wait_whole(founder, 2);
    assert_eq!((&status["verdict"], repaired(&status)), (&"safe".into(), 0));
    town.assert_serves(friend, &file);

    // Only the friend's node can make the first call, and a command's node runs for seconds.
    wait_until("the friend knows that it cannot be dialled", || {
        let run = dhtfs_home::Home::at(town.members[friend].home.path())
            .last_run()
            .unwrap()
            .unwrap();
        !dhtfs_rpc::Relay::among(&run.member.addresses).is_empty()
    });
    town.kill(founder);
    for seed in 2..5 {
        town.wait_whole(friend, 1);
        town.internet.flush(1).unwrap();
        town.upload(founder, seed, MIB);
    }
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn the_only_reachable_node_leaves_and_comes_back_as_a_relay() {
    let mut town = Town::of(&[Open, Symmetric, Symmetric]);
    let file = town.upload(1, 1, MIB);
    town.run(0, &["leave"]).fails(0, "join --peer");
    town.start(0, &["--relay-only"]);
    let peer = Internet::outside_address(0).to_string();
    town.ok(1, &["join", "--peer", &peer]);
    town.kill(2);
    town.ok(2, &["join", "--peer", &peer]);
    town.start(2, &[]);
    town.wait_whole(1, 3);
    town.assert_serves(2, &file);
}
