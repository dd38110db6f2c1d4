//! Addresses to bind, as people write them.

use std::net::{Ipv4Addr, SocketAddr, ToSocketAddrs};

use dhtfs_chord::Address;
use dhtfs_node::parse_address;

/// Reads an address to bind. If the host or the port is left out, it is that of `default`.
pub fn parse_bind_address(text: &str, default: SocketAddr) -> Result<SocketAddr, String> {
    if let Ok(port) = text.trim().trim_start_matches(':').parse::<u16>()
        && !text.trim().starts_with("::")
    {
        return Ok((default.ip(), port).into());
    }
    match parse_address(text, default.port()).map_err(|cause| cause.to_string())? {
        Address::Ip(address) => Ok(address),
        name => {
            let found = name.to_string().to_socket_addrs();
            let mut found = found.map_err(|cause| format!("cannot resolve it: {cause}"))?;
            found
                .next()
                .ok_or_else(|| "the name has no address".to_owned())
        }
    }
}

/// Reads an address to serve on. A port alone means loopback.
pub fn parse_http_address(text: &str, default_port: u16) -> Result<SocketAddr, String> {
    parse_bind_address(text, (Ipv4Addr::LOCALHOST, default_port).into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_port_alone_stays_on_loopback() {
        for text in ["9", ":9"] {
            assert_eq!(
                parse_http_address(text, 5).unwrap().to_string(),
                "127.0.0.1:9"
            );
        }
        assert_eq!(parse_http_address("::1", 5).unwrap().to_string(), "[::1]:5");
    }
}
