//! Holds the protocol to `wire.txt`. Nodes of other releases depend on every line that is there.

use dhtfs_certs::{PublicKey, Role, Ticket, TicketSecret};
use serde::de::DeserializeOwned;

use super::protocol::Protocol;
use super::{codec, samples};
use crate::{PathRequest, PathResponse, Refusal, Request, Response};

const GOLDEN: &str = include_str!("../../wire.txt");

#[test]
fn every_message_is_written_as_its_golden_bytes() {
    let ticket = Ticket {
        ring: PublicKey([1; 32]),
        role: Role::Node,
        secret: TicketSecret([2; 16]),
        addresses: vec!["192.0.2.7:7420".to_owned(), "nas.example:7420".to_owned()],
    };
    let mut lines = vec![
        format!("ticket {ticket}"),
        format!("frame {}", hex(&samples::frame())),
        format!("member {}", hex(&codec::encode(&*samples::MEMBER))),
    ];
    lines.extend(Protocol::ALL.map(|protocol| format!("protocol {}", protocol.name())));
    for (name, request) in samples::requests() {
        let class = request.class() as u8;
        let bytes = codec::encode(&request);
        lines.push(format!("request {name} lane {class} {}", hex(&bytes)));
    }
    for (name, response) in samples::responses() {
        lines.push(format!(
            "response {name} {}",
            hex(&codec::encode(&response))
        ));
    }
    let is_new = |line: &&String| !GOLDEN.lines().any(|golden| golden == *line);
    let changed: Vec<&str> = lines.iter().filter(is_new).map(String::as_str).collect();
    assert!(
        changed.is_empty(),
        "not in wire.txt:\n{}",
        changed.join("\n")
    );
    assert_eq!(lines.len(), GOLDEN.lines().count());
}

#[test]
fn every_variant_has_a_sample() {
    let requests: Vec<_> = (samples::requests().iter())
        .map(|it| codec::encode(&it.1))
        .collect();
    let responses: Vec<_> = (samples::responses().iter())
        .map(|it| codec::encode(&it.1))
        .collect();
    assert_covers::<Request>(&requests, &[]);
    assert_covers::<dhtfs_chord::Request>(&requests, &[1]);
    assert_covers::<PathRequest>(&requests, &[21]);
    assert_covers::<Response>(&responses, &[]);
    assert_covers::<PathResponse>(&responses, &[18]);
    assert_covers::<Refusal>(&responses, &[0]);
    assert_covers::<dhtfs_chord::Response>(&responses, &[3]);
}

/// Asserts that after `prefix` some message has the index of each variant of `T`, and no other.
fn assert_covers<T: DeserializeOwned>(messages: &[Vec<u8>], prefix: &[u8]) {
    for index in 0..=250 {
        let decoded = codec::decode::<T>(&[index]);
        let is_unknown = decoded.is_err_and(|error| error.to_string().contains("variant index"));
        let start = [prefix, &[index]].concat();
        let has_sample = messages.iter().any(|bytes| bytes.starts_with(&start));
        assert_eq!(
            has_sample,
            !is_unknown,
            "{}: {index}",
            std::any::type_name::<T>()
        );
    }
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}
