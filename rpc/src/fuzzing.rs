//! Checks of this crate's decoders on arbitrary bytes, for property tests and for `tests/fuzz/`.
#![allow(clippy::unwrap_used, reason = "a panic is how a check fails")]

use std::fmt::Debug;
use std::path::Path;

use bytes::Bytes;
use dhtfs_certs::{PublicKey, Revocation};
use dhtfs_chord::{Address, Member, Retirement};
use futures::FutureExt;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::server::exchange::{decode_request, read_prefix};
use crate::udp::packet::Packet;
use crate::wire::frame::{Frame, FrameError, REPLY, Reader, Source};
use crate::wire::{codec, samples};
use crate::{Profile, Relay, Response, RingSettings, Use, state, verify_member};

/// A decoder's name, a check that says whether it accepted its input, and inputs that it accepts.
pub type Target = (&'static str, fn(&[u8]) -> bool, fn() -> Vec<Vec<u8>>);

/// Every check.
pub const TARGETS: &[Target] = &[
    ("frame", frame, frames),
    ("member", member, members),
    ("packet", packet, packets),
    ("profile", profile, profiles),
    ("state", state_file, state_files),
];

/// Gives a few bytes at a time, as packets would.
struct Trickle(Bytes);

impl Source for Trickle {
    async fn append(&mut self, bytes: &mut Vec<u8>, most: usize) -> Result<usize, FrameError> {
        let chunk = self.0.split_to(most.min(self.0.len()).min(29));
        bytes.extend_from_slice(&chunk);
        Ok(chunk.len())
    }
}

/// Reads the input as a frame, and as a header under lengths that fit.
fn frame(input: &[u8]) -> bool {
    let (tag, header) = input.split_at(input.len().min(1));
    let framed = [tag, &(header.len() as u32).to_le_bytes(), &[0; 8], header].concat();
    let read = |bytes: Bytes| read_frame(bytes).now_or_never().unwrap();
    let frames = [input.to_vec(), framed].map(|bytes| read(bytes.into()));
    let again = |bytes: &Bytes| assert_eq!(read(bytes.clone()).as_ref(), Some(bytes));
    frames.into_iter().flatten().inspect(again).count() > 0
}

/// The frame in `bytes`, written anew.
async fn read_frame(bytes: Bytes) -> Option<Bytes> {
    let is_reply = bytes.first() == Some(&REPLY);
    let mut reader = Reader(Trickle(bytes));
    let frame = if is_reply {
        reader.tag().await.ok()?;
        let lengths = reader.lengths().await.ok()?;
        let (header, bodies) = reader.rest(lengths).await.ok()?;
        Frame::new(REPLY, &codec::decode::<Response>(&header).ok()?, bodies)
    } else {
        let (class, lengths) = read_prefix(&mut reader).await.ok()?;
        let (header, bodies) = reader.rest(lengths).await.ok()?;
        Frame::new(class as u8, &decode_request(class, header).ok()?, bodies)
    };
    Some(samples::bytes_of(frame.unwrap()).into())
}

fn frames() -> Vec<Vec<u8>> {
    let tagged = |tag: u8, header: Vec<u8>| [vec![tag], header].concat();
    let requests = samples::requests().into_iter();
    let requests = requests.map(|(_, it)| tagged(it.class() as u8, codec::encode(&it)));
    let responses = samples::responses().into_iter();
    let responses = responses.map(|(_, it)| tagged(REPLY, codec::encode(&it)));
    requests
        .chain(responses)
        .chain([samples::frame()])
        .collect()
}

/// Only the one record that its node signed passes for that node's.
fn member(input: &[u8]) -> bool {
    let Ok(member) = codec::decode::<Member>(input) else {
        return false;
    };
    assert_survives(&member);
    if member.is_well_formed() {
        assert_eq!(member.positions().len(), member.slots.len());
    }
    for address in &member.addresses {
        assert!(!address.to_string().contains(char::is_control));
    }
    assert_eq!(verify_member(&member), member == *samples::MEMBER);
    true
}

fn members() -> Vec<Vec<u8>> {
    vec![codec::encode(&*samples::MEMBER)]
}

/// A UDP packet that is understood is written back the same.
fn packet(input: &[u8]) -> bool {
    let mut again: Vec<u8> = Vec::new();
    let parsed: Option<Packet> = Packet::parse(input).inspect(|it| it.append_to(&mut again));
    assert!(parsed.is_none() || again == input);
    parsed.is_some()
}

fn packets() -> Vec<Vec<u8>> {
    vec![vec![0x40, 1, 2], vec![1, 9, 0, 0, 0, 0xc0, 7], vec![2; 9]]
}

/// Reads the input as a tag and an address of a record, and as the ring's settings.
fn profile(input: &[u8]) -> bool {
    if let Ok(settings) = codec::decode::<RingSettings>(input) {
        assert_survives(&settings);
        let ring: PublicKey = samples::key().public();
        assert_eq!(settings.is_from(ring), settings == samples::ring_settings());
        return true;
    }
    let Some((&tag, bytes)) = input.split_first() else {
        return false;
    };
    let addresses: [Address; 1] = [Address::Unknown {
        tag,
        bytes: bytes.to_vec(),
    }];
    let relays: Vec<Relay> = Relay::among(&addresses);
    for relay in &relays {
        assert_eq!(Relay::among(&[relay.to_address()]), relays);
    }
    let profile: Option<Profile> = Profile::among(&addresses);
    if let Some(profile) = &profile {
        assert_eq!(
            Profile::among(&[profile.to_address()]).as_ref(),
            Some(profile)
        );
    }
    profile.is_some() || !relays.is_empty()
}

fn profiles() -> Vec<Vec<u8>> {
    let encode = |address: Address| match address {
        Address::Unknown { tag, bytes } => [vec![tag], bytes].concat(),
        _ => Vec::new(),
    };
    let addresses = samples::tagged_addresses().into_iter().map(encode);
    addresses
        .chain([codec::encode(&samples::ring_settings())])
        .collect()
}

fn state_file(input: &[u8]) -> bool {
    [
        state_of::<Vec<Member>>(input),
        state_of::<Vec<Retirement>>(input),
        state_of::<Vec<Revocation>>(input),
        state_of::<Vec<Use>>(input),
        state_of::<RingSettings>(input),
        state_of::<[u8; 32]>(input),
    ]
    .contains(&true)
}

/// Reads the input as a file, and as the value under a good checksum.
fn state_of<T: Serialize + DeserializeOwned + PartialEq + Debug>(input: &[u8]) -> bool {
    let read = |bytes: &[u8]| state::parse::<T>(Path::new("state"), bytes).ok();
    let mut file = state::wrap(input);
    let values = [read(input), read(&file)];
    *file.last_mut().unwrap() ^= 1;
    assert_eq!(read(&file), None);
    values
        .into_iter()
        .flatten()
        .inspect(assert_survives)
        .count()
        > 0
}

fn state_files() -> Vec<Vec<u8>> {
    vec![
        codec::encode(&vec![&*samples::MEMBER]),
        codec::encode(&vec![samples::revocation()]),
        codec::encode(&vec![samples::USE]),
        state::wrap(&[7; 32]),
    ]
}

fn assert_survives<T: Serialize + DeserializeOwned + PartialEq + Debug>(value: &T) {
    assert_eq!(codec::decode(&codec::encode(value)).as_ref(), Ok(value));
}

#[cfg(test)]
#[path = "../../tests/fuzz/mangling.rs"]
mod tests;
