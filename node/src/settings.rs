//! What an operator can set on a node.

use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU64;
use std::time::Duration;

use dhtfs_chord::Address;
use serde::{Deserialize, Serialize};

const HOUR: u64 = 60 * 60;
const DAY: u64 = 24 * HOUR;
const MAX_HOST_BYTES: usize = 253;

/// A node's settings.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Settings {
    /// The UDP address to bind. With port 0 the node prefers the port it had last time.
    pub listen: SocketAddr,
    /// Where others reach it; worked out from `listen` if empty. Port 0 is the port bound.
    pub advertise: Vec<Address>,
    /// The most that its store may take up, and its weight on the ring.
    pub capacity: Option<u64>,
    /// Nodes that may fail together share a zone.
    pub zone: Option<String>,
    /// How long a node may be away before its copies are made anew.
    pub repair_after: Duration,
    /// How often every block is read and checked.
    pub scrub_every: Duration,
    /// How long a released block can still be read and claimed again.
    pub trash_for: Duration,
    /// The most that one member may keep on it.
    pub quota: Option<u64>,
    /// The most bytes a second that its repair fetches.
    pub limit_repair: Option<NonZeroU64>,
}

impl Settings {
    /// The port that a node listens on unless told otherwise.
    pub const DEFAULT_PORT: u16 = 7420;
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            listen: ([0u16; 8], Self::DEFAULT_PORT).into(),
            advertise: Vec::new(),
            capacity: None,
            zone: None,
            repair_after: Duration::from_secs(HOUR),
            scrub_every: Duration::from_secs(30 * DAY),
            trash_for: Duration::from_secs(7 * DAY),
            quota: None,
            limit_repair: None,
        }
    }
}

/// Reads an IP address or a host name, with a port or else with `default_port`.
pub fn parse_address(text: &str, default_port: u16) -> Result<Address, ParseAddressError> {
    let text = text.trim();
    if let Ok(address) = text.parse() {
        return Ok(Address::Ip(address));
    }
    let unbracketed = text.strip_prefix('[').and_then(|ip| ip.strip_suffix(']'));
    if let Ok(ip) = unbracketed.unwrap_or(text).parse::<IpAddr>() {
        return Ok(Address::Ip((ip, default_port).into()));
    }
    let (host, port) = match text.rsplit_once(':') {
        Some((host, port)) => (host, port.parse().map_err(|_| ParseAddressError)?),
        None => (text, default_port),
    };
    let is_name = host.len() <= MAX_HOST_BYTES
        && host.contains(|c: char| c.is_ascii_alphabetic())
        && host
            .chars()
            .all(|c| c.is_ascii_alphanumeric() || "-._".contains(c));
    let host = host.to_ascii_lowercase();
    is_name
        .then_some(Address::Name { host, port })
        .ok_or(ParseAddressError)
}

/// Text that is not an address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("not an address such as 192.0.2.7:7420, [2001:db8::7]:7420 or nas.example:7420")]
pub struct ParseAddressError;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_are_read_as_people_write_them() {
        for (text, read) in [
            (" 127.0.0.1:9 ", "127.0.0.1:9"),
            ("127.0.0.1", "127.0.0.1:5"),
            ("[::1]:9", "[::1]:9"),
            ("[::1]", "[::1]:5"),
            ("::1", "[::1]:5"),
            ("NAS.example:9", "nas.example:9"),
            ("nas", "nas:5"),
        ] {
            assert_eq!(parse_address(text, 5).unwrap().to_string(), read);
        }
        for text in [
            "",
            ":9",
            "7420",
            "nas:",
            "nas:65536",
            "1.2.3.256:1",
            "a b",
            "udp://a:1",
        ] {
            assert_eq!(parse_address(text, 5), Err(ParseAddressError), "{text}");
        }
    }
}
