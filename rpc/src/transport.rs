//! QUIC endpoints and their settings, for both ends.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use aws_lc_rs::hmac;
use dhtfs_certs::{Credentials, PublicKey, tls};
use quinn::crypto::rustls::{QuicClientConfig, QuicServerConfig};
use quinn::{
    ClientConfig, Connecting, ConnectionError, EndpointConfig, Incoming, MtuDiscoveryConfig,
    ServerConfig, TokioRuntime, TransportConfig, VarInt,
};
use quinn_proto::HashedConnectionIdGenerator;

use crate::EndpointError;
use crate::limits::{
    IDLE, MAX_HANDSHAKES, MAX_STREAMS, REPLY_WINDOW_BYTES, REQUEST_WINDOW_BYTES,
    STREAM_WINDOW_BYTES,
};
use crate::udp::congestion;
use crate::udp::limits::Limits;
use crate::udp::socket::Socket;
use crate::wire::protocol::Protocol;

/// Jumbo frames carry more, but ten segments must fit one 64 KiB send.
const MAX_UDP_PAYLOAD: u16 = 6000;
/// Most of QUIC's work is for each packet. Three of these fit one send.
pub(crate) const MAX_LOOPBACK_PAYLOAD: u16 = 21_000;
/// The search for that size ends this near to it. Each probe is a whole packet, and a close search
/// would be most of a short command's traffic.
const LOOPBACK_PROBE_STEP: u16 = 3000;
/// Below the standard's 333 ms, so that a handshake gets several tries before a peer counts
/// as silent.
const INITIAL_RTT: Duration = Duration::from_millis(80);

/// A QUIC endpoint with its socket.
#[derive(Clone, Debug)]
pub(crate) struct Endpoint {
    pub(crate) quic: quinn::Endpoint,
    pub(crate) socket: Arc<Socket>,
    /// For accepting a peer on this machine.
    loopback: Option<Arc<ServerConfig>>,
}

/// The settings for dialling.
#[derive(Clone)]
pub(crate) struct DialConfig {
    usual: ClientConfig,
    loopback: ClientConfig,
}

impl DialConfig {
    pub(crate) fn for_peer(&self, address: SocketAddr) -> ClientConfig {
        if is_loopback(address) {
            self.loopback.clone()
        } else {
            self.usual.clone()
        }
    }
}

impl Endpoint {
    /// One that accepts connections on `address`.
    pub(crate) fn listening(
        address: SocketAddr,
        credentials: &Credentials,
    ) -> Result<Self, EndpointError> {
        let mut tls = tls::server(credentials)?;
        tls.alpn_protocols = Protocol::offered();
        let mut server = ServerConfig::with_crypto(Arc::new(QuicServerConfig::try_from(tls)?));
        server
            .transport_config(transport(
                MAX_STREAMS,
                REQUEST_WINDOW_BYTES,
                MAX_UDP_PAYLOAD,
            ))
            .max_incoming(MAX_HANDSHAKES)
            .incoming_buffer_size(REQUEST_WINDOW_BYTES.into());

        // With the same keys after a restart, the node can reset its old connections at once.
        let key = credentials.key();
        let reset_key = hmac::Key::new(hmac::HMAC_SHA256, &key.derive("dhtfs-quic-reset-v1"));
        let id_secret = key.derive("dhtfs-quic-connection-id-v1");
        let id_key = u64::from_le_bytes(std::array::from_fn(|i| id_secret[i]));
        let mut config = EndpointConfig::new(Arc::new(reset_key));
        config.cid_generator(move || Box::new(HashedConnectionIdGenerator::from_key(id_key)));
        Self::bind(address, config, Some(server), Arc::new(Limits::new()))
    }

    /// One that only dials, from `address`. Where that is all of IPv6 and the machine has none, it
    /// takes all of IPv4.
    pub(crate) fn dialling(
        address: SocketAddr,
        limits: Arc<Limits>,
    ) -> Result<Self, EndpointError> {
        let bind = |address| Self::bind(address, EndpointConfig::default(), None, limits.clone());
        match bind(address) {
            Err(_) if address.is_ipv6() && address.ip().is_unspecified() => {
                bind(([0u8; 4], address.port()).into())
            }
            bound => bound,
        }
    }

    /// Starts the handshake with a peer that has dialled this endpoint.
    pub(crate) fn accept(&self, incoming: Incoming) -> Result<Connecting, ConnectionError> {
        match self
            .loopback
            .clone()
            .filter(|_| is_loopback(incoming.remote_address()))
        {
            Some(config) => incoming.accept_with(config),
            None => incoming.accept(),
        }
    }

    /// One that only dials, from any port.
    pub(crate) fn ephemeral(limits: Arc<Limits>) -> Result<Self, EndpointError> {
        Self::dialling(([0u16; 8], 0).into(), limits)
    }

    fn bind(
        address: SocketAddr,
        mut config: EndpointConfig,
        server: Option<ServerConfig>,
        limits: Arc<Limits>,
    ) -> Result<Self, EndpointError> {
        let loopback: Option<Arc<ServerConfig>> = server.clone().map(|mut config| {
            config.transport_config(transport(
                MAX_STREAMS,
                REQUEST_WINDOW_BYTES,
                MAX_LOOPBACK_PAYLOAD,
            ));
            Arc::new(config)
        });
        let open = || {
            config
                .max_udp_payload_size(MAX_LOOPBACK_PAYLOAD)
                .map_err(io::Error::other)?
                // The socket tells QUIC's packets from its own by the fixed bit.
                .grease_quic_bit(false);
            let socket: Arc<Socket> = Socket::bind(address, limits)?;
            let runtime: Arc<TokioRuntime> = Arc::new(TokioRuntime);
            let quic: quinn::Endpoint =
                quinn::Endpoint::new_with_abstract_socket(config, server, socket.clone(), runtime)?;
            Ok(Self {
                quic,
                socket,
                loopback,
            })
        };
        open().map_err(|cause| EndpointError::Bind { address, cause })
    }
}

/// The settings for dialling the nodes of `ring`, as a member or, to enrol, as nobody.
pub(crate) fn client(
    ring: PublicKey,
    credentials: Option<&Credentials>,
) -> Result<DialConfig, EndpointError> {
    let mut tls = tls::client(ring, credentials)?;
    tls.alpn_protocols = Protocol::offered();
    let mut client = ClientConfig::new(Arc::new(QuicClientConfig::try_from(tls)?));
    let mut with = |payload: u16| {
        client
            .transport_config(transport(0, REPLY_WINDOW_BYTES, payload))
            .clone()
    };
    Ok(DialConfig {
        usual: with(MAX_UDP_PAYLOAD),
        loopback: with(MAX_LOOPBACK_PAYLOAD),
    })
}

fn is_loopback(address: SocketAddr) -> bool {
    address.ip().to_canonical().is_loopback()
}

fn transport(streams: u32, window: u32, max_payload: u16) -> Arc<TransportConfig> {
    let mut discovery = MtuDiscoveryConfig::default();
    discovery.upper_bound(max_payload);
    if max_payload == MAX_LOOPBACK_PAYLOAD {
        discovery.minimum_change(LOOPBACK_PROBE_STEP);
    }
    let mut config = TransportConfig::default();
    config
        .max_concurrent_bidi_streams(streams.into())
        .max_concurrent_uni_streams(0u32.into())
        .stream_receive_window(STREAM_WINDOW_BYTES.into())
        .receive_window(window.into())
        .send_window(REPLY_WINDOW_BYTES.into())
        .max_idle_timeout(Some(VarInt::from_u32(IDLE.as_millis() as u32).into()))
        .initial_rtt(INITIAL_RTT)
        .congestion_controller_factory(Arc::new(congestion::Factory))
        .mtu_discovery_config(Some(discovery))
        // Datagrams serve only as probes.
        .datagram_receive_buffer_size(Some(256))
        .datagram_send_buffer_size(256);
    Arc::new(config)
}
