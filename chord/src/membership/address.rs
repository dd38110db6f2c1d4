//! Where a node can be reached, in a form that later kinds of address do not break.

use std::fmt;
use std::net::{IpAddr, SocketAddr};

use serde::{Deserialize, Serialize};

const TAG_IP: u8 = 0;
const TAG_NAME: u8 = 1;

/// One way to reach a node.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(from = "Tagged", into = "Tagged")]
pub enum Address {
    /// An IP address and UDP port.
    Ip(SocketAddr),
    /// A name for the dialler to resolve.
    Name {
        /// The DNS name.
        host: String,
        /// The UDP port.
        port: u16,
    },
    /// One this version cannot use. It is passed on unchanged, so the signature over it holds.
    Unknown {
        /// The kind of address.
        tag: u8,
        /// Its encoding.
        bytes: Vec<u8>,
    },
}

/// The encoded form: for the known tags, a big-endian port and then the address or name.
#[derive(Serialize, Deserialize)]
pub(crate) struct Tagged {
    pub tag: u8,
    pub bytes: Vec<u8>,
}

impl From<Address> for Tagged {
    fn from(address: Address) -> Self {
        let (tag, port, rest) = match address {
            Address::Ip(socket) => match socket.ip() {
                IpAddr::V4(ip) => (TAG_IP, socket.port(), ip.octets().to_vec()),
                IpAddr::V6(ip) => (TAG_IP, socket.port(), ip.octets().to_vec()),
            },
            Address::Name { host, port } => (TAG_NAME, port, host.into_bytes()),
            Address::Unknown { tag, bytes } => return Tagged { tag, bytes },
        };
        let bytes = [&port.to_be_bytes()[..], &rest].concat();
        Tagged { tag, bytes }
    }
}

impl From<Tagged> for Address {
    fn from(Tagged { tag, bytes }: Tagged) -> Self {
        parse(tag, &bytes).unwrap_or(Address::Unknown { tag, bytes })
    }
}

fn parse(tag: u8, bytes: &[u8]) -> Option<Address> {
    let (port, rest) = bytes.split_first_chunk()?;
    let port = u16::from_be_bytes(*port);
    match tag {
        TAG_IP => {
            let ip = <[u8; 4]>::try_from(rest)
                .map(IpAddr::from)
                .or_else(|_| <[u8; 16]>::try_from(rest).map(IpAddr::from));
            Some(Address::Ip(SocketAddr::new(ip.ok()?, port)))
        }
        TAG_NAME => {
            let host = str::from_utf8(rest).ok()?.to_owned();
            Some(Address::Name { host, port })
        }
        _ => None,
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Address::Ip(socket) => socket.fmt(f),
            Address::Name { host, port } => write!(f, "{}:{port}", host.escape_debug()),
            Address::Unknown { tag, .. } => write!(f, "(address of kind {tag})"),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), ..Config::default() })]

        #[test]
        fn any_encoding_is_passed_on_unchanged(
            tag in 0u8..4,
            bytes in proptest::collection::vec(any::<u8>(), 0..20),
        ) {
            let again = Tagged::from(Address::from(Tagged { tag, bytes: bytes.clone() }));
            prop_assert_eq!((again.tag, again.bytes), (tag, bytes));
        }
    }

    #[test]
    fn known_kinds_survive_encoding() {
        let name = Address::Name {
            host: "nas.example".into(),
            port: 7,
        };
        let ips = ["127.0.0.1:4000", "[::1]:65535"].map(|ip| Address::Ip(ip.parse().unwrap()));
        for address in ips.into_iter().chain([name]) {
            assert_eq!(Address::from(Tagged::from(address.clone())), address);
        }
    }
}
