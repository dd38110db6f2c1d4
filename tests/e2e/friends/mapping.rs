//! Ports that a router forwards, because it was asked to or was set up by hand.

use super::gateway::{self, GRANTED_PORT, Protocol};
use super::town::Router::{Cone, Open, Symmetric};
use super::town::*;

fn forward(town: &Town, house: usize, port: u16) {
    let command = town.internet.forward_command(house, Some((port, 7420)));
    Running::start(command, None).finish().success();
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn a_mapped_port_is_in_the_ticket_and_is_renewed_and_removed() {
    for (protocol, port) in [
        (Protocol::Pcp, GRANTED_PORT),
        (Protocol::NatPmp, GRANTED_PORT),
        (Protocol::Upnp, 7420),
    ] {
        let mut town = Town::new();
        town.add_home(Symmetric);
        let requests = gateway::start(&town.internet, protocol);
        forward(&town, 0, port);
        town.start(0, &["--map-port"]);
        // The mapped node is the only relay that these two have.
        let friends = [Symmetric; 2].map(|router| town.add_node(router, &[]));
        let status = town.wait_whole(friends[0], 3);
        assert_eq!(
            node(&status, 0)["address"],
            format!("203.0.113.2:{port}"),
            "{protocol:?}"
        );
        assert_eq!(node(&status, friends[1])["path"], "relayed");
        if protocol != Protocol::Upnp {
            wait_until("it is renewed", || requests.lock().unwrap().len() > 2);
        }
        assert!(!requests.lock().unwrap().contains(&false));

        let mut node = town.members[0].node.take().unwrap();
        node.signal(Signal::TERM);
        node.finish().success();
        assert_eq!(
            requests.lock().unwrap().last(),
            Some(&false),
            "{protocol:?}"
        );
    }
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn a_router_is_asked_only_with_the_flag_and_believed_only_after_a_dial_back() {
    let mut town = Town::new();
    town.add_node(Cone, &[]);
    let requests = gateway::start(&town.internet, Protocol::Pcp);
    let rented = town.add_home(Open);
    super::inviting::join_by_reply(&mut town, rented, &[]);
    let friend = town.add_node(Cone, &[]);
    assert!(town.log(friend).contains("--map-port"));
    town.kill(0);
    town.start(0, &[]);
    town.wait_whole(0, 3);
    assert!(requests.lock().unwrap().is_empty());

    // It grants the port and forwards nothing.
    town.kill(0);
    town.start(0, &["--map-port"]);
    wait_until("it has asked", || !requests.lock().unwrap().is_empty());
    wait_until("tickets name only the relay", || {
        let ticket: dhtfs_certs::Ticket = town.ok(0, &["invite"]).parse().unwrap();
        ticket.addresses.iter().all(|word| word.contains('='))
    });
    town.add_client(Symmetric);
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn a_port_that_was_forwarded_by_hand_is_found() {
    let mut town = Town::of(&[Open]);
    let friend = town.add_home(Symmetric);
    forward(&town, 1, 7420);
    town.join(friend, &[]);
    let other = town.add_node(Symmetric, &[]);
    town.wait_for(other, "the outside address is used", |status| {
        node(status, friend)["address"] == "203.0.113.18:7420"
            && node(status, friend)["path"] == "direct"
    });
}
