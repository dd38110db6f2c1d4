//! Addresses as people write them.

use std::net::IpAddr;

use dhtfs_chord::Address;

const MAX_HOST_BYTES: usize = 253;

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
