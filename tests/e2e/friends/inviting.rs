//! A founder behind a router invites its friends.

use dhtfs_certs::Ticket;

use super::town::Router::{Bare, Cone, Double, Open, Symmetric};
use super::town::*;

fn reply_of(joiner: &Running) -> String {
    wait_until("it prints a reply", || {
        joiner.stderr().contains("dhtfs-reply-")
    });
    let log = joiner.stderr();
    log.split_whitespace()
        .find(|word| word.starts_with("dhtfs-reply-"))
        .unwrap()
        .to_owned()
}

pub fn join_by_reply(town: &mut Town, member: usize, flags: &[&str]) {
    let ticket = town.ok(0, &["invite"]);
    town.launch(member, &[&["--join", &ticket], flags].concat());
    let reply = reply_of(town.members[member].node.as_ref().unwrap());
    town.ok(0, &["invite", "--accept", &reply]);
    town.wait_serving(member);
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn a_founder_behind_any_router_takes_a_reply_and_then_invites_through_its_relay() {
    for router in [Cone, Bare, Symmetric, Double] {
        let mut town = Town::new();
        town.add_node(router, &[]);
        let rented = town.add_home(Open);
        join_by_reply(&mut town, rented, &["--relay-only"]);
        let ticket: Ticket = town.ok(0, &["invite"]).parse().unwrap();
        let words = ticket.addresses.join(" ");
        assert!(
            words.contains("@203.0.113.18:7420") && !words.contains("192.168"),
            "{words}"
        );

        let friend = town.add_node(Symmetric, &[]);
        let client = town.add_client(Cone);
        town.wait_whole(friend, 3);
        town.assert_serves(client, &town.upload(0, 1, MIB));
    }
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn a_reply_from_join_works_for_a_node_that_starts_later() {
    let mut town = Town::new();
    town.add_node(Symmetric, &[]);
    let friend = town.add_home(Open);
    let join = town.spawn(friend, &["join", &town.ok(0, &["invite"])]);
    let reply = reply_of(&join);
    town.ok(0, &["invite", "--accept", &reply]);
    join.finish().success();
    town.run(0, &["invite", "--accept", &reply])
        .refuses(7, "spent");
    town.start(friend, &[]);
    town.wait_whole(friend, 2);
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn two_friends_with_cone_routers_and_names_need_no_third_machine() {
    let mut town = Town::new();
    let mut names = [
        ("ann.example", Internet::outside_address(0)),
        ("bob.example", Internet::outside_address(1)),
    ];
    town.internet.set_names(&names).unwrap();
    town.add_node(Cone, &["--advertise", "ann.example"]);
    let bob = town.add_home(Cone);
    join_by_reply(&mut town, bob, &["--advertise", "bob.example"]);
    town.wait_whole(bob, 2);
    let file = town.upload(bob, 1, 3 * MIB);
    assert!(town.ok(0, &["status"]).contains("ring set --copies 2"));
    town.ok(0, &["ring", "set", "--copies", "2"]);
    town.wait_for(bob, "it is safe", |status| status["verdict"] == "safe");

    town.kill(0);
    town.internet.set_outside_address(1, 3).unwrap();
    names[1].1 = [203, 0, 113, 19].into();
    town.internet.set_names(&names).unwrap();
    town.start(0, &["--advertise", "ann.example"]);
    town.wait_whole(0, 2);
    town.assert_serves(0, &file);
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn where_there_is_no_way_the_message_names_the_three_that_would_give_one() {
    let mut town = Town::new();
    town.add_node(Cone, &[]);
    let friend = town.add_home(Cone);
    let ticket = town.run(0, &["invite"]).fails(0, "--map-port").text();
    let refused = town
        .run(friend, &["node", "--join", &ticket])
        .fails(5, "--map-port");
    assert!(refused.stderr.contains("--relay-only") && refused.stderr.contains("dynamic DNS"));
}

#[test]
fn a_reply_that_is_mistyped_or_for_another_ticket_is_refused() {
    let cluster = Cluster::start(1);
    let reply = dhtfs_certs::TicketReply {
        ticket: [7; 32],
        addresses: vec!["127.0.0.1:9".to_owned()],
    }
    .to_string();
    let accept = |text: &str| cluster.nodes[0].home.run(&["invite", "--accept", text]);
    accept(&reply).refuses(7, "not issued by this node");
    accept(&reply[..reply.len() - 3]).refuses(2, "mistyped");
    accept(&cluster.invite(&[])).refuses(2, "not a reply");
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn an_upload_beside_a_joiner_that_waits_says_so_and_founds_no_ring() {
    let mut town = Town::of(&[Cone]);
    let friend = town.add_home(Open);
    town.launch(friend, &["--join", &town.ok(0, &["invite"])]);
    let reply = reply_of(town.members[friend].node.as_ref().unwrap());
    town.members[friend].home.noise("data", 1, 100);
    town.run(friend, &["upload", "data"])
        .refuses(1, "still joining");
    town.ok(0, &["invite", "--accept", &reply]);
    town.wait_whole(friend, 2);
}
