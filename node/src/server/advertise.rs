//! Working out the addresses at which a node can be reached, and checking that it can.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use dhtfs_chord::Address;
use dhtfs_chord::limits::MAX_ADDRESSES;
use dhtfs_rpc::{Request, Response};
use futures::StreamExt;
use futures::stream::FuturesUnordered;

use crate::peers::Peers;

/// How many peers are asked to dial back. One that succeeds is enough.
const WITNESSES: usize = 3;

/// Interfaces that only this machine's containers and virtual machines can reach.
const INTERNAL_INTERFACES: [&str; 4] = ["docker", "br-", "virbr", "cni"];

/// The addresses to tell others: those `given`, or else those of the socket `bound`.
pub(crate) fn addresses(given: &[Address], bound: SocketAddr) -> Vec<Address> {
    let mut addresses = given.to_vec();
    for address in &mut addresses {
        match address {
            Address::Ip(socket) if socket.port() == 0 => socket.set_port(bound.port()),
            Address::Name { port: port @ 0, .. } => *port = bound.port(),
            _ => {}
        }
    }
    if addresses.is_empty() && bound.ip().is_unspecified() {
        let with_port = |ip| Address::Ip(SocketAddr::new(ip, bound.port()));
        addresses.extend(interfaces(bound.is_ipv6()).into_iter().map(with_port));
    }
    if addresses.is_empty() {
        addresses.push(Address::Ip(local(bound)));
    }
    addresses.truncate(MAX_ADDRESSES);
    addresses
}

/// The address at which this machine reaches the socket `bound`.
pub(crate) fn local(bound: SocketAddr) -> SocketAddr {
    if bound.ip().is_unspecified() {
        (Ipv4Addr::LOCALHOST, bound.port()).into()
    } else {
        bound
    }
}

/// This machine's addresses that others may be able to reach, the likeliest first.
fn interfaces(with_ipv6: bool) -> Vec<IpAddr> {
    let mut found = if_addrs::get_if_addrs().unwrap_or_default();
    found.retain(|interface| {
        interface.is_oper_up()
            && !interface.is_loopback()
            && !interface.is_link_local()
            && (with_ipv6 || interface.ip().is_ipv4())
    });
    found.sort_by_key(|interface| {
        let is_internal = |prefix: &&str| interface.name.starts_with(prefix);
        (
            INTERNAL_INTERFACES.iter().any(is_internal),
            interface.ip().is_ipv6(),
        )
    });
    found.iter().map(if_addrs::Interface::ip).collect()
}

/// Fails if peers answer this node, but none of them can make a connection to it.
pub(crate) async fn check_reachable(peers: &Peers, bound: SocketAddr) -> Result<(), Unreachable> {
    let me = peers.chord().me();
    let others = peers
        .chord()
        .members()
        .into_iter()
        .filter(|m| m.id != me.id);
    let ask = |peer| {
        let request = Request::DialBack(Box::new((*me).clone()));
        peers.network().call(peer, request, Vec::new())
    };
    let mut answers: FuturesUnordered<_> = others.take(WITNESSES).map(ask).collect();
    let mut result = Ok(());
    while let Some(answer) = answers.next().await {
        match answer.map(|reply| reply.response) {
            Ok(Response::Reached(true)) => return Ok(()),
            Ok(Response::Reached(false)) => {
                let addresses = me.addresses.iter().map(ToString::to_string);
                result = Err(Unreachable {
                    addresses: Vec::from_iter(addresses).join(", "),
                    port: bound.port(),
                });
            }
            _ => {}
        }
    }
    result
}

/// The ring cannot make a connection to a node.
#[derive(Debug, thiserror::Error)]
#[error(
    "the ring cannot reach this node at {addresses}; open UDP port {port} in the firewall, or forward it on the router and give the outside address to --advertise"
)]
pub struct Unreachable {
    addresses: String,
    port: u16,
}
