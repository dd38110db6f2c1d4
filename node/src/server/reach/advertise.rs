//! The addresses in a node's record.

use std::net::{Ipv4Addr, SocketAddr};

use dhtfs_chord::limits::MAX_ADDRESSES;
use dhtfs_chord::{Address, Member};
use dhtfs_rpc::interfaces::{addresses_of, is_private};
use dhtfs_rpc::{Profile, Reach, Relay, dialable};

use crate::Settings;

/// All that a record says of how to reach the node.
#[derive(Clone)]
pub(crate) struct Advertisement {
    /// Those that were given to `--advertise`, or else those of the machine.
    pub(super) own: Vec<Address>,
    /// The address on the router's outside that leads to the node, if one does.
    pub(super) outside: Option<SocketAddr>,
    pub(super) relays: Vec<Relay>,
    pub(super) profile: Profile,
}

impl Advertisement {
    /// The one to start with. What the `previous` run found out holds until others say otherwise.
    pub(crate) fn initial(
        settings: &Settings,
        bound: SocketAddr,
        previous: Option<&Member>,
    ) -> Self {
        let previous: &[Address] = previous.map_or(&[], |member| &member.addresses);
        let own: Vec<Address> = own_addresses(&settings.advertise, bound);
        let is_same_place: bool = own.iter().any(|address| previous.contains(address));
        let outside: Option<SocketAddr> = match previous.first() {
            Some(first @ Address::Ip(address))
                if !own.contains(first) && !is_private(address.ip()) =>
            {
                let is_behind_nat: bool = !own.iter().take(1).any(is_public);
                (is_same_place && is_behind_nat && settings.advertise.is_empty())
                    .then_some(*address)
            }
            _ => None,
        };
        let reach: Reach = match Profile::among(previous).map(|profile| profile.reach) {
            Some(Reach::Open) if is_same_place => Reach::Open,
            Some(Reach::Closed) => Reach::Closed,
            _ => Reach::Unknown,
        };
        Self {
            own,
            outside,
            relays: Relay::among(previous),
            profile: Profile {
                name: settings.network.name.clone(),
                version: env!("CARGO_PKG_VERSION").to_owned(),
                reach,
                is_relay_only: settings.network.is_relay_only,
                ..Profile::default()
            },
        }
    }

    /// The best first. A record has few places, and the machine's last addresses give way.
    pub(crate) fn addresses(&self) -> Vec<Address> {
        let outside = self
            .outside
            .map(Address::Ip)
            .filter(|it| !self.own.contains(it));
        let tagged = self.relays.iter().map(Relay::to_address);
        let tagged: Vec<Address> = tagged.chain([self.profile.to_address()]).collect();
        let direct = outside.into_iter().chain(self.own.iter().cloned());
        let room: usize = MAX_ADDRESSES.saturating_sub(tagged.len());
        direct.take(room).chain(tagged).collect()
    }
}

/// The addresses `given`, or else those of the socket `bound`.
pub(crate) fn own_addresses(given: &[Address], bound: SocketAddr) -> Vec<Address> {
    let mut addresses: Vec<Address> = dialable(given).cloned().collect();
    for address in &mut addresses {
        match address {
            Address::Ip(socket) if socket.port() == 0 => socket.set_port(bound.port()),
            Address::Name { port: port @ 0, .. } => *port = bound.port(),
            _ => {}
        }
    }
    if addresses.is_empty() {
        addresses.extend(addresses_of(bound).into_iter().map(Address::Ip));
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

/// Whether `address` may mean the same in another house.
pub fn is_public(address: &Address) -> bool {
    match address {
        Address::Ip(address) => !is_private(address.ip()),
        Address::Name { host, .. } => host != "localhost",
        Address::Unknown { .. } => false,
    }
}
