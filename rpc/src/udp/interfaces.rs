//! This machine's addresses, and how far away another address is.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

use if_addrs::{IfAddr, Interface};

use crate::PathKind;

/// Interfaces that only this machine's containers and virtual machines can reach.
const INTERNAL_INTERFACES: [&str; 4] = ["docker", "br-", "virbr", "cni"];

/// The addresses at which other machines may be able to reach the socket `bound`, the likeliest
/// first. There is none while the network is down.
pub fn addresses_of(bound: SocketAddr) -> Vec<SocketAddr> {
    if !bound.ip().is_unspecified() {
        return vec![bound];
    }
    let mut found: Vec<Interface> = external();
    found.retain(|interface| bound.is_ipv6() || interface.ip().is_ipv4());
    found.sort_by_key(|interface| {
        let is_internal = |prefix: &&str| interface.name.starts_with(prefix);
        (
            INTERNAL_INTERFACES.iter().any(is_internal),
            interface.ip().is_ipv6(),
        )
    });
    let with_port = |interface: &Interface| SocketAddr::new(interface.ip(), bound.port());
    found.iter().map(with_port).collect()
}

/// Whether `ip` means nothing outside one site or one provider's network.
pub fn is_private(ip: IpAddr) -> bool {
    match ip.to_canonical() {
        IpAddr::V4(ip) => {
            let [first, second, ..] = ip.octets();
            // 100.64.0.0/10, for carrier-grade NAT (RFC 6598).
            let is_shared: bool = first == 100 && second & 0xc0 == 64;
            ip.is_private() || ip.is_loopback() || ip.is_link_local() || is_shared
        }
        IpAddr::V6(ip) => ip.is_loopback() || ip.is_unique_local() || ip.is_unicast_link_local(),
    }
}

/// The address from which this machine would send to `to`. Asking sends nothing.
pub fn source_for(to: SocketAddr) -> Option<IpAddr> {
    let any: IpAddr = if to.is_ipv4() {
        Ipv4Addr::UNSPECIFIED.into()
    } else {
        Ipv6Addr::UNSPECIFIED.into()
    };
    let socket: UdpSocket = UdpSocket::bind((any, 0)).ok()?;
    socket.connect(to).ok()?;
    Some(socket.local_addr().ok()?.ip())
}

/// The path of packets that go straight to `ip`.
pub(crate) fn path_to(ip: IpAddr) -> PathKind {
    if ip.is_loopback() {
        return PathKind::Local;
    }
    let interfaces: Vec<Interface> = external();
    if interfaces.iter().any(|interface| interface.ip() == ip) {
        PathKind::Local
    } else if interfaces.iter().any(|interface| is_on_lan(interface, ip)) {
        PathKind::Lan
    } else {
        PathKind::Direct
    }
}

fn external() -> Vec<Interface> {
    let mut found: Vec<Interface> = if_addrs::get_if_addrs().unwrap_or_default();
    found.retain(|it| it.is_oper_up() && !it.is_loopback() && !it.is_link_local());
    found
}

/// A VPN's peers share a subnet too, but lie beyond the uplink; its interface is point-to-point.
fn is_on_lan(interface: &Interface, ip: IpAddr) -> bool {
    !interface.is_p2p()
        && match (&interface.addr, ip) {
            (IfAddr::V4(own), IpAddr::V4(other)) => {
                is_private(ip) && own.ip & own.netmask == other & own.netmask
            }
            (IfAddr::V6(own), IpAddr::V6(other)) => own.ip & own.netmask == other & own.netmask,
            _ => false,
        }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn private_ranges_end_where_they_should() {
        for (ip, expected) in [
            ("192.168.1.2", true),
            ("::ffff:10.0.0.1", true),
            ("100.127.255.255", true),
            ("100.128.0.0", false),
            ("fd00::1", true),
            ("198.51.100.1", false),
            ("2001:db8::1", false),
        ] {
            assert_eq!(is_private(ip.parse().unwrap()), expected, "{ip}");
        }
    }
}
