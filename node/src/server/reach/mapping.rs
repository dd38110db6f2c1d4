//! `--map-port`: asking the router to forward the node's port, by PCP, NAT-PMP or UPnP.

use std::error::Error;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::num::NonZeroU16;
use std::time::Duration;

use crab_nat::{InternetProtocol, PortMapping, PortMappingOptions, PortMappingType, TimeoutConfig};
use dhtfs_rpc::Backoff;
use dhtfs_rpc::interfaces::source_for;
use igd_next::aio::Gateway;
use igd_next::aio::tokio::{Tokio, search_gateway};
use igd_next::{AddPortError, PortMappingProtocol, SearchOptions};
use tokio::time::{sleep, timeout};

use super::Reachability;

type Failure = Box<dyn Error + Send + Sync>;

/// A killed node's mapping lapses after this, unless its UPnP router grants only permanent ones.
const LIFETIME_SECONDS: u32 = 3600;
/// Renewal is at half of what the router grants, within these bounds. A router that has restarted
/// has forgotten the mapping.
const MIN_RENEWAL: Duration = Duration::from_secs(1);
const MAX_RENEWAL: Duration = Duration::from_secs(5 * 60);
const RETRY_BACKOFF: Backoff = Backoff::new(Duration::from_secs(5), Duration::from_secs(10 * 60));
const PCP_TIMEOUTS: TimeoutConfig = TimeoutConfig {
    initial_timeout: Duration::from_millis(250),
    max_retries: 1,
    max_retry_timeout: None,
};
const SEARCH_TIMEOUT: Duration = Duration::from_secs(3);
/// A stopping node does not wait longer for the router.
const REMOVAL_TIMEOUT: Duration = Duration::from_secs(1);
const DESCRIPTION: &str = "dhtfs";

/// A port that the router forwards.
pub(super) struct Mapping {
    outside: SocketAddr,
    lease: Lease,
}

enum Lease {
    /// PCP, or its predecessor NAT-PMP.
    Pcp(PortMapping),
    Upnp {
        gateway: Box<Gateway<Tokio>>,
        inside: SocketAddr,
        seconds: u32,
    },
}

impl Reachability {
    pub(super) async fn keep_mapping(&self) {
        let mut moves = self.moves.subscribe();
        let mut backoff: Backoff = RETRY_BACKOFF;
        let mut has_warned: bool = false;
        loop {
            let result: Result<(SocketAddr, Duration), Failure> = self.renew_or_map().await;
            let mapped: Option<SocketAddr> = result.as_ref().ok().map(|(outside, _)| *outside);
            self.update(|state| {
                state.owes_mapping = false;
                if std::mem::replace(&mut state.mapped, mapped) != mapped {
                    tracing::info!(?mapped, "the router's mapping has changed");
                    state.advertisement.outside = None;
                    state.findings.expire();
                    state.owes_dial_back = true;
                    state.judge();
                }
            });
            let pause: Duration = match result {
                Ok((_, renewal)) => {
                    backoff.reset();
                    renewal
                }
                Err(cause) => {
                    if !std::mem::replace(&mut has_warned, true) {
                        tracing::warn!(
                            cause = cause.to_string(),
                            "the router does not forward the port; turn on UPnP, PCP or NAT-PMP \
                             there, or forward it by hand"
                        );
                    }
                    backoff.next_delay()
                }
            };
            tokio::select! {
                () = sleep(pause) => {}
                _ = moves.changed() => self.remove_mapping().await,
            }
        }
    }

    pub(super) async fn remove_mapping(&self) {
        if let Some(mapping) = self.mapping.lock().await.take() {
            let _ = timeout(REMOVAL_TIMEOUT, mapping.remove()).await;
        }
    }

    /// The outside address, and the time until it is to be renewed.
    async fn renew_or_map(&self) -> Result<(SocketAddr, Duration), Failure> {
        let held: &mut Option<Mapping> = &mut *self.mapping.lock().await;
        if let Some(mapping) = held
            && mapping.renew().await.is_ok()
        {
            return Ok((mapping.outside, mapping.renewal()));
        }
        *held = None;
        let mapping: &Mapping = held.insert(Mapping::request(self.bound()).await?);
        Ok((mapping.outside, mapping.renewal()))
    }
}

impl Mapping {
    async fn request(bound: SocketAddr) -> Result<Self, Failure> {
        if bound.ip().is_loopback() {
            return Err("the node listens on loopback".into());
        }
        // The systemd unit hides `/proc/net`.
        let routes: String = std::fs::read_to_string("/proc/self/net/route")?;
        let router: IpAddr = default_gateway(&routes)
            .ok_or("there is no IPv4 router")?
            .into();
        let own: IpAddr = source_for((router, crab_nat::GATEWAY_PORT).into()).ok_or("no route")?;
        let inside: SocketAddr = SocketAddr::new(own, bound.port());
        match Self::by_pcp(router, inside).await {
            Ok(mapping) => Ok(mapping),
            Err(pcp) => (Self::by_upnp(inside).await)
                .map_err(|upnp| format!("PCP and NAT-PMP: {pcp}; UPnP: {upnp}").into()),
        }
    }

    async fn by_pcp(router: IpAddr, inside: SocketAddr) -> Result<Self, Failure> {
        let port: NonZeroU16 = NonZeroU16::try_from(inside.port())?;
        let options: PortMappingOptions = PortMappingOptions {
            external_port: Some(port),
            lifetime_seconds: Some(LIFETIME_SECONDS),
            timeout_config: Some(PCP_TIMEOUTS),
        };
        let udp: InternetProtocol = InternetProtocol::Udp;
        let lease: PortMapping =
            match PortMapping::new(router.into(), inside.ip(), udp, port, options).await {
                Ok(lease) => lease,
                // Some routers that speak only NAT-PMP ignore a PCP request, and so do not refer to it.
                Err(_) => crab_nat::natpmp::port_mapping(router.into(), udp, port, options).await?,
            };
        Ok(Self {
            outside: outside_of(&lease).await?,
            lease: Lease::Pcp(lease),
        })
    }

    async fn by_upnp(inside: SocketAddr) -> Result<Self, Failure> {
        let mut options: SearchOptions = SearchOptions::default();
        options.bind_addr = (inside.ip(), 0).into();
        options.timeout = Some(SEARCH_TIMEOUT);
        let gateway: Box<Gateway<Tokio>> = Box::new(search_gateway(options).await?);
        let udp: PortMappingProtocol = PortMappingProtocol::UDP;
        let mut seconds: u32 = LIFETIME_SECONDS;
        let mut added = gateway
            .add_port(udp, inside.port(), inside, seconds, DESCRIPTION)
            .await;
        if matches!(added, Err(AddPortError::OnlyPermanentLeasesSupported)) {
            seconds = 0;
            added = gateway
                .add_port(udp, inside.port(), inside, seconds, DESCRIPTION)
                .await;
        }
        let port: u16 = match added {
            Err(AddPortError::PortInUse) => {
                gateway
                    .add_any_port(udp, inside, seconds, DESCRIPTION)
                    .await?
            }
            added => added.map(|()| inside.port())?,
        };
        Ok(Self {
            outside: SocketAddr::new(gateway.get_external_ip().await?, port),
            lease: Lease::Upnp {
                gateway,
                inside,
                seconds,
            },
        })
    }

    async fn renew(&mut self) -> Result<(), Failure> {
        match &mut self.lease {
            Lease::Pcp(lease) => {
                lease.renew().await?;
                self.outside = outside_of(lease).await?;
            }
            Lease::Upnp {
                gateway,
                inside,
                seconds,
            } => {
                let udp: PortMappingProtocol = PortMappingProtocol::UDP;
                (gateway.add_port(udp, self.outside.port(), *inside, *seconds, DESCRIPTION))
                    .await?;
                self.outside.set_ip(gateway.get_external_ip().await?);
            }
        }
        Ok(())
    }

    fn renewal(&self) -> Duration {
        match &self.lease {
            Lease::Pcp(lease) => {
                Duration::from_secs((lease.lifetime() / 2).into()).clamp(MIN_RENEWAL, MAX_RENEWAL)
            }
            Lease::Upnp { .. } => MAX_RENEWAL,
        }
    }

    /// A failure is ignored: the mapping then stays until it lapses, if it has a lifetime.
    async fn remove(self) {
        match self.lease {
            Lease::Pcp(lease) => _ = lease.try_drop().await,
            Lease::Upnp { gateway, .. } => {
                _ = (gateway.remove_port(PortMappingProtocol::UDP, self.outside.port())).await;
            }
        }
    }
}

async fn outside_of(lease: &PortMapping) -> Result<SocketAddr, Failure> {
    let ip: IpAddr = match lease.mapping_type() {
        PortMappingType::Pcp { external_ip, .. } => external_ip.to_canonical(),
        PortMappingType::NatPmp => {
            let ip = crab_nat::natpmp::external_address(lease.gateway(), Some(PCP_TIMEOUTS));
            ip.await?.into()
        }
    };
    Ok(SocketAddr::new(ip, lease.external_port().get()))
}

/// The router of the default route with the lowest metric, in the text of `/proc/net/route`.
fn default_gateway(routes: &str) -> Option<Ipv4Addr> {
    let parse = |line: &str| match Vec::from_iter(line.split_whitespace())[..] {
        [_, "00000000", gateway, _, _, _, metric, "00000000", ..] => {
            // The kernel prints the address's bytes as a number of its own byte order.
            let gateway: Ipv4Addr = u32::from_str_radix(gateway, 16).ok()?.to_ne_bytes().into();
            Some((metric.parse::<u32>().ok()?, gateway)).filter(|_| !gateway.is_unspecified())
        }
        _ => None,
    };
    routes
        .lines()
        .filter_map(parse)
        .min()
        .map(|(_, gateway)| gateway)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_router_is_that_of_the_best_default_route() {
        let hex = |ip: [u8; 4]| format!("{:08X}", u32::from_ne_bytes(ip));
        let routes = format!(
            "Iface\tDestination\tGateway\tFlags\tRefCnt\tUse\tMetric\tMask\tMTU\n\
             wlan0\t00000000\t{}\t0003\t0\t0\t600\t00000000\t0\n\
             tun0\t00000000\t00000000\t0001\t0\t0\t50\t00000000\t0\n\
             eth0\t00000000\t{}\t0003\t0\t0\t100\t00000000\t0\n\
             eth0\t0001A8C0\t00000000\t0001\t0\t0\t1\t00FFFFFF\t0\n",
            hex([10, 0, 0, 1]),
            hex([192, 168, 1, 1]),
        );
        assert_eq!(default_gateway(&routes), Some([192, 168, 1, 1].into()));
        assert_eq!(default_gateway(""), None);
    }
}
