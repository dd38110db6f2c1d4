//! The UDP ports that a dialer sends from.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use parking_lot::Mutex;
use quinn::Connecting;
use tokio::time::timeout;

use crate::server::listener::CLOSE_TIMEOUT;
use crate::transport::{DialConfig, Endpoint};
use crate::udp::interfaces::source_for;
use crate::udp::limits::Limits;
use crate::udp::packet::{canonical, tunnel_of};
use crate::{CallError, EndpointError};

pub(super) struct Endpoints {
    config: DialConfig,
    /// A node dials from the port that it listens on, so that its router expects the answers there.
    pub(super) main: Endpoint,
    /// For peers that `main` cannot send to, because it is bound to one address or one family.
    spare: Mutex<Option<Endpoint>>,
}

impl Endpoints {
    pub(super) fn new(config: DialConfig, main: Endpoint) -> Self {
        Self {
            config,
            main,
            spare: Mutex::default(),
        }
    }

    /// The same identity on a port from which nothing has been sent.
    pub(super) fn fresh(&self) -> Result<Self, EndpointError> {
        let endpoint: Endpoint = Endpoint::ephemeral(self.limits())?;
        Ok(Self::new(self.config.clone(), endpoint))
    }

    /// Whether packets to `address` leave from the main port.
    pub(super) fn is_main_for(&self, address: SocketAddr) -> bool {
        let to: SocketAddr = canonical(tunnel_of(address).map_or(address, |(relay, _)| relay));
        let bound: IpAddr = self.main.socket.bound().ip();
        if bound.is_unspecified() {
            bound.is_ipv6() || to.is_ipv4()
        } else if bound.is_loopback() {
            to.ip().is_loopback() && to.is_ipv4() == bound.is_ipv4()
        } else {
            source_for(to) == Some(bound)
        }
    }

    pub(super) fn connect(&self, address: SocketAddr, name: &str) -> Result<Connecting, CallError> {
        let failed = |cause: &dyn std::error::Error| CallError::Connection(cause.to_string());
        let endpoint: Endpoint = if self.is_main_for(address) {
            self.main.clone()
        } else {
            self.spare().map_err(|cause| failed(&cause))?
        };
        let connecting = (endpoint.quic).connect_with(self.config.for_peer(address), address, name);
        connecting.map_err(|cause| failed(&cause))
    }

    /// Closes every connection, and waits a moment for that to be said.
    pub(super) async fn close(&self) {
        let spare: Option<Endpoint> = self.spare.lock().clone();
        let all = || spare.iter().chain([&self.main]).map(|it| &it.quic);
        all().for_each(|endpoint| endpoint.close(0u32.into(), b""));
        let idle = futures::future::join_all(all().map(quinn::Endpoint::wait_idle));
        let _ = timeout(CLOSE_TIMEOUT, idle).await;
    }

    fn spare(&self) -> Result<Endpoint, EndpointError> {
        let spare: &mut Option<Endpoint> = &mut self.spare.lock();
        match spare {
            Some(endpoint) => Ok(endpoint.clone()),
            None => Ok(spare.insert(Endpoint::ephemeral(self.limits())?).clone()),
        }
    }

    fn limits(&self) -> Arc<Limits> {
        Arc::clone(&self.main.socket.limits)
    }
}
