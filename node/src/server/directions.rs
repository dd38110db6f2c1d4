//! What a ticket says of the way to the node that issued it.
//!
//! Each word is `host:port`, or `key=value`, which the first release passes over.

use data_encoding::BASE64URL_NOPAD;
use dhtfs_certs::{SecretKey, Ticket};
use dhtfs_chord::{Address, Member, NodeId};
use dhtfs_rpc::{Profile, Reach, Relay, RelayPass, Target, dialable, is_on_loopback};

use super::reach::advertise::is_public;
use crate::{Settings, parse_address};

/// So that the words stay within a ticket's sixteen.
const MAX_RELAY_ADDRESSES: usize = 3;
const TAKES_REPLY: &str = "reply=1";

/// What lets the holders of a node's tickets through its relays.
pub(crate) fn relay_pass(key: &SecretKey) -> RelayPass {
    let secret: [u8; 32] = key.derive("dhtfs-relay-pass-v1");
    std::array::from_fn(|index| secret[index])
}

/// The words for a ticket of `node`, whose pass is `pass`.
pub(crate) fn words(node: &Member, pass: Option<RelayPass>) -> Vec<String> {
    let relays: Vec<Relay> = Relay::among(&node.addresses);
    let reach: Option<Reach> = Profile::of(node).map(|profile| profile.reach);
    // In the joiner's house an inside address leads nowhere, or to another machine.
    let may_work = |address: &&Address| {
        relays.is_empty() || (reach == Some(Reach::Open) && is_public(address))
    };
    let direct = dialable(&node.addresses).filter(may_work);
    let mut words: Vec<String> = direct.map(ToString::to_string).collect();
    let is_reachable: bool = reach == Some(Reach::Open) && node.addresses.iter().any(is_public);
    if !is_reachable && !is_on_loopback(node) {
        words.push(TAKES_REPLY.to_owned());
    } else if relays.is_empty() {
        return words;
    }
    words.push(format!(
        "node={}",
        BASE64URL_NOPAD.encode(node.id.as_bytes())
    ));
    for Relay { id, mut addresses } in relays.iter().cloned() {
        if addresses.iter().any(is_public) {
            addresses.retain(is_public);
        }
        let id: String = BASE64URL_NOPAD.encode(id.as_bytes());
        let addresses = addresses.iter().take(MAX_RELAY_ADDRESSES);
        words.extend(addresses.map(|address| format!("via={id}@{address}")));
    }
    let pass = pass.filter(|_| !relays.is_empty());
    words.extend(pass.map(|pass| format!("pass={}", BASE64URL_NOPAD.encode(&pass))));
    words
}

/// The node that issued `ticket`.
pub(crate) fn target(ticket: &Ticket) -> Target {
    let mut target: Target = Target::default();
    for word in &ticket.addresses {
        match word.split_once('=') {
            None => target.addresses.extend(address(word)),
            Some(("node", id)) => target.node = decode(id).map(NodeId::from_bytes),
            Some(("pass", pass)) => target.pass = decode(pass),
            Some(("via", relay)) => target.addresses.extend(parse_relay(relay)),
            Some(_) => {}
        }
    }
    target
}

/// Whether the issuer of `ticket` may be behind a router, so that it has to call first.
pub(crate) fn takes_reply(ticket: &Ticket) -> bool {
    ticket.addresses.iter().any(|word| word == TAKES_REPLY)
}

pub(crate) fn address(word: &str) -> Option<Address> {
    parse_address(word, Settings::DEFAULT_PORT).ok()
}

fn parse_relay(text: &str) -> Option<Address> {
    let (id, word) = text.split_once('@')?;
    let relay: Relay = Relay {
        id: NodeId::from_bytes(decode(id)?),
        addresses: vec![address(word)?],
    };
    Some(relay.to_address())
}

fn decode<const N: usize>(text: &str) -> Option<[u8; N]> {
    BASE64URL_NOPAD
        .decode(text.as_bytes())
        .ok()?
        .try_into()
        .ok()
}
