//! A node's UDP port: binding it, and limiting its traffic.

use std::io;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::time::Duration;

use dhtfs_certs::Credentials;
use dhtfs_home::NetworkSettings;
use dhtfs_rpc::{EndpointError, Listener, Rates};
use tokio::time::{Instant, sleep};

use crate::{LastRun, Port};

const BIND_TIMEOUT: Duration = Duration::from_secs(5);
const TIMETABLE_POLL_INTERVAL: Duration = Duration::from_secs(1);

/// Waits for an endpoint that this process has dropped to let go of `address`.
pub(super) async fn until_closed(address: SocketAddr) {
    let deadline: Instant = Instant::now() + BIND_TIMEOUT;
    while UdpSocket::bind(address).is_err_and(|cause| cause.kind() == io::ErrorKind::AddrInUse)
        && Instant::now() < deadline
    {
        sleep(BIND_TIMEOUT / 100).await;
    }
}

/// A node inside another command may have just made way, and closes the port a moment later.
pub(super) async fn bind_with_retry(
    wanted: SocketAddr,
    port: Port,
    last: Option<&LastRun>,
    credentials: &Credentials,
) -> Result<Listener, EndpointError> {
    let was_ours = last.is_some_and(|last| last.local.port() == wanted.port());
    let deadline = Instant::now() + BIND_TIMEOUT;
    loop {
        match bind(wanted, port, last, credentials) {
            Err(EndpointError::Bind { cause, .. })
                if was_ours
                    && cause.kind() == io::ErrorKind::AddrInUse
                    && Instant::now() < deadline =>
            {
                sleep(BIND_TIMEOUT / 100).await;
            }
            bound => return bound,
        }
    }
}

fn bind(
    wanted: SocketAddr,
    port: Port,
    last: Option<&LastRun>,
    credentials: &Credentials,
) -> Result<Listener, EndpointError> {
    let on_port = |number: u16| match Listener::bind((wanted.ip(), number).into(), credentials) {
        Err(EndpointError::Bind { cause, .. })
            if wanted.is_ipv6()
                && wanted.ip().is_unspecified()
                && cause.kind() != io::ErrorKind::AddrInUse =>
        {
            // The machine may have no IPv6.
            Listener::bind((Ipv4Addr::UNSPECIFIED, number).into(), credentials)
        }
        bound => bound,
    };
    let first = match (wanted.port(), last) {
        // Peers that were down too know only the old port.
        (0, Some(last)) => on_port(last.local.port()).or_else(|_| on_port(0)),
        (number, _) => on_port(number),
    };
    match port {
        Port::Required => first,
        Port::Any => first
            .or_else(|_| on_port(0))
            .or_else(|_| Listener::bind((Ipv4Addr::LOCALHOST, 0).into(), credentials)),
    }
}

/// Holds the port to the rates that the time of day calls for, for ever.
pub(super) async fn keep_limiting(listener: Listener, settings: NetworkSettings) {
    loop {
        listener.limit(Rates {
            upload: settings.limit_upload.now(),
            download: settings.limit_download.now(),
            relay: settings.limit_relay.now(),
        });
        sleep(TIMETABLE_POLL_INTERVAL).await;
    }
}
