//! The two kinds of UDP packet that are not QUIC, and the addresses of relayed peers.
//!
//! A QUIC packet has one of its first two bits set, since no endpoint here allows the fixed bit to
//! be greased (RFC 9287). That leaves the first bytes below 64 free.

use std::net::{SocketAddr, SocketAddrV6};
use std::num::NonZeroU32;

const TUNNEL: u8 = 1;
const OPENER: u8 = 2;
const LEAST_QUIC_BYTE: u8 = 0x40;
/// What a relayed packet has before its QUIC packet.
pub(crate) const TUNNEL_HEADER_BYTES: usize = 5;

/// The number under which a relay joins two of its peers.
pub type CircuitId = NonZeroU32;
/// What an opener carries, by which the peer that expects it knows it.
pub type OpenerToken = [u8; 8];

/// What a UDP packet is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Packet<'a> {
    Quic(&'a [u8]),
    /// A QUIC packet on its way to or from a relay.
    Tunnel(CircuitId, &'a [u8]),
    /// Sent to make the routers on its way expect an answer.
    Opener(OpenerToken),
}

impl<'a> Packet<'a> {
    pub(crate) fn parse(bytes: &'a [u8]) -> Option<Self> {
        match bytes.split_first()? {
            (&TUNNEL, rest) => {
                let (circuit, inner) = rest.split_first_chunk()?;
                let circuit: CircuitId = CircuitId::new(u32::from_le_bytes(*circuit))?;
                (!inner.is_empty()).then_some(Self::Tunnel(circuit, inner))
            }
            (&OPENER, token) => token.try_into().ok().map(Self::Opener),
            (&first, _) => (first >= LEAST_QUIC_BYTE).then_some(Self::Quic(bytes)),
        }
    }

    pub(crate) fn append_to(self, out: &mut Vec<u8>) {
        match self {
            Self::Quic(bytes) => out.extend_from_slice(bytes),
            Self::Tunnel(circuit, inner) => {
                out.push(TUNNEL);
                out.extend(circuit.get().to_le_bytes());
                out.extend_from_slice(inner);
            }
            Self::Opener(token) => {
                out.push(OPENER);
                out.extend(token);
            }
        }
    }
}

/// `address` as QUIC sees it. Every endpoint takes its socket for IPv6, whatever it is.
pub(crate) fn as_v6(address: SocketAddr) -> SocketAddrV6 {
    match address {
        SocketAddr::V4(v4) => SocketAddrV6::new(v4.ip().to_ipv6_mapped(), v4.port(), 0, 0),
        SocketAddr::V6(v6) => v6,
    }
}

/// `address` as people and other nodes know it.
pub(crate) fn canonical(address: SocketAddr) -> SocketAddr {
    match address.ip().to_canonical() {
        ip if ip.is_ipv4() => SocketAddr::new(ip, address.port()),
        _ => address,
    }
}

/// The address that QUIC has for the peer beyond a circuit: the relay's, with the circuit in the
/// flow field. The kernel leaves that field zero, and quinn compares it, so the socket needs no
/// table of relayed peers.
pub(crate) fn tunnel_address(relay: SocketAddr, circuit: CircuitId) -> SocketAddr {
    let mut address: SocketAddrV6 = as_v6(relay);
    address.set_flowinfo(circuit.get());
    address.into()
}

/// The relay and the circuit in an address from [`tunnel_address`].
pub(crate) fn tunnel_of(address: SocketAddr) -> Option<(SocketAddr, CircuitId)> {
    let mut relay: SocketAddrV6 = as_v6(address);
    let circuit: CircuitId = CircuitId::new(relay.flowinfo())?;
    relay.set_flowinfo(0);
    Some((relay.into(), circuit))
}

/// Where the peer of `connection` sends from, unless it is beyond a relay.
pub(crate) fn direct_address(connection: &quinn::Connection) -> Option<SocketAddr> {
    let remote: SocketAddr = connection.remote_address();
    tunnel_of(remote).is_none().then(|| canonical(remote))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tunnel_address_gives_back_its_relay_and_differs_from_it() {
        let circuit = CircuitId::new(7).unwrap();
        for relay in ["192.0.2.7:7420", "[2001:db8::7]:7420"] {
            let relay: SocketAddr = relay.parse().unwrap();
            let (found, number) = tunnel_of(tunnel_address(relay, circuit)).unwrap();
            assert_eq!((canonical(found), number), (relay, circuit));
            assert_ne!(tunnel_address(relay, circuit), as_v6(relay).into());
            assert_eq!(tunnel_of(relay), None);
        }
    }
}
