//! Nodes are found at whatever kind of address they have, or say why not.

use std::net::UdpSocket;

use super::healing::{assert_serves, store};
use crate::support::cluster::*;

fn start(home: &Home, flags: &[&str]) -> Running {
    let mut node = home.spawn(&[&["node"], flags].concat());
    wait_until("it serves", || {
        node.stdout().contains('\n') || !node.is_running()
    });
    assert!(node.is_running(), "{}", node.stderr());
    node
}

#[test]
fn host_names_and_both_kinds_of_ip_address_make_one_ring() {
    let [named, six, both] = [(); 3].map(|()| Home::new());
    let _named = start(
        &named,
        &["--listen", "127.0.0.1:0", "--advertise", "localhost"],
    );
    let ticket = named.ok(&["invite", "--uses", "2"]);
    // Some containers have no IPv6, and there a dual-stack node must fall back to IPv4.
    let loopback = if UdpSocket::bind("[::1]:0").is_ok() {
        "[::1]:0"
    } else {
        "127.0.0.1:0"
    };
    let _six = start(&six, &["--listen", loopback, "--join", &ticket]);
    let _both = start(
        &both,
        &[
            "--listen",
            "[::]:0",
            "--advertise",
            "127.0.0.1",
            "--join",
            &ticket,
        ],
    );
    wait_until("the ring settles", || {
        named.json(&["status"])["settled"] == true
    });
    let bytes = store(&six, "data", 2 << 20);
    assert_serves(&six, "data", &bytes);
    let status = both.json(&["status"]);
    assert_eq!(status["verdict"], "safe", "{status}");
    assert!(status.to_string().contains("\"localhost:"), "{status}");
}

#[test]
fn a_ring_whose_nodes_all_restart_on_port_zero_finds_itself() {
    let homes = [(); 2].map(|()| Home::new());
    let any_port = ["--listen", "127.0.0.1:0"];
    let first = start(&homes[0], &any_port);
    let second = start(
        &homes[1],
        &[&any_port[..], &["--join", &homes[0].ok(&["invite"])]].concat(),
    );
    let addresses = [first.stdout(), second.stdout()];
    drop((first, second));
    let again = [start(&homes[0], &any_port), start(&homes[1], &[])];
    assert_eq!(again.each_ref().map(Running::stdout), addresses);
    wait_until("both are up", || {
        let status = homes[0].json(&["status"]);
        status["settled"] == true
            && status["nodes"]
                .as_array()
                .unwrap()
                .iter()
                .all(|n| n["state"] == "up")
    });
}
