//! UDP sockets and QUIC settings, for both ends.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use aws_lc_rs::hmac;
use dhtfs_certs::{Credentials, PublicKey, tls};
use quinn::congestion::CubicConfig;
use quinn::crypto::rustls::{QuicClientConfig, QuicServerConfig};
use quinn::{
    ClientConfig, Endpoint, EndpointConfig, MtuDiscoveryConfig, ServerConfig, TokioRuntime,
    TransportConfig, VarInt,
};
use quinn_proto::HashedConnectionIdGenerator;
use socket2::{Domain, Socket, Type};

use crate::EndpointError;
use crate::limits::{
    IDLE, MAX_HANDSHAKES, MAX_STREAMS, REPLY_WINDOW_BYTES, REQUEST_WINDOW_BYTES,
    STREAM_WINDOW_BYTES,
};
use crate::wire::protocol::Protocol;

/// Loopback and jumbo frames carry more, but ten segments must fit one 64 KiB send.
const MAX_UDP_PAYLOAD: u16 = 6000;
const SOCKET_BUFFER_BYTES: usize = 4 << 20;
/// Below the standard's 333 ms, so that a handshake gets several tries before a peer counts
/// as silent.
const INITIAL_RTT: Duration = Duration::from_millis(80);
/// Each command opens new connections, and would spend three more round trips in slow start
/// from the standard's 12 kB. The first flight is paced.
const INITIAL_WINDOW_BYTES: u64 = 128 << 10;

/// An endpoint that accepts connections on `address`.
pub(crate) fn listening(
    address: SocketAddr,
    credentials: &Credentials,
) -> Result<Endpoint, EndpointError> {
    let mut tls = tls::server(credentials)?;
    tls.alpn_protocols = Protocol::offered();
    let mut server = ServerConfig::with_crypto(Arc::new(QuicServerConfig::try_from(tls)?));
    server
        .transport_config(transport(MAX_STREAMS, REQUEST_WINDOW_BYTES))
        .max_incoming(MAX_HANDSHAKES)
        .incoming_buffer_size(REQUEST_WINDOW_BYTES.into());

    // With the same keys after a restart, the node can reset its old connections at once.
    let key = credentials.key();
    let reset_key = hmac::Key::new(hmac::HMAC_SHA256, &key.derive("dhtfs-quic-reset-v1"));
    let id_secret = key.derive("dhtfs-quic-connection-id-v1");
    let id_key = u64::from_le_bytes(std::array::from_fn(|i| id_secret[i]));
    let mut config = EndpointConfig::new(Arc::new(reset_key));
    config.cid_generator(move || Box::new(HashedConnectionIdGenerator::from_key(id_key)));
    endpoint(address, config, Some(server))
}

/// An endpoint that only dials, to IPv4 and, where the machine has it, IPv6.
pub(crate) fn dialling(
    ring: PublicKey,
    credentials: Option<&Credentials>,
) -> Result<Endpoint, EndpointError> {
    let mut tls = tls::client(ring, credentials)?;
    tls.alpn_protocols = Protocol::offered();
    let mut client = ClientConfig::new(Arc::new(QuicClientConfig::try_from(tls)?));
    client.transport_config(transport(0, REPLY_WINDOW_BYTES));
    let bind = |address: SocketAddr| endpoint(address, EndpointConfig::default(), None);
    let mut endpoint = bind(([0u16; 8], 0).into()).or_else(|_| bind(([0u8; 4], 0).into()))?;
    endpoint.set_default_client_config(client);
    Ok(endpoint)
}

fn endpoint(
    address: SocketAddr,
    mut config: EndpointConfig,
    server: Option<ServerConfig>,
) -> Result<Endpoint, EndpointError> {
    let open = || {
        config
            .max_udp_payload_size(MAX_UDP_PAYLOAD)
            .map_err(io::Error::other)?;
        Endpoint::new(config, server, socket(address)?, Arc::new(TokioRuntime))
    };
    open().map_err(|cause| EndpointError::Bind { address, cause })
}

fn socket(address: SocketAddr) -> io::Result<UdpSocket> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    // Smaller buffers only cost speed, so a system that refuses these is no reason to stop.
    let _ = socket.set_recv_buffer_size(SOCKET_BUFFER_BYTES);
    let _ = socket.set_send_buffer_size(SOCKET_BUFFER_BYTES);
    socket.bind(&address.into())?;
    Ok(socket.into())
}

fn transport(streams: u32, window: u32) -> Arc<TransportConfig> {
    let mut discovery = MtuDiscoveryConfig::default();
    discovery.upper_bound(MAX_UDP_PAYLOAD);
    let mut congestion = CubicConfig::default();
    congestion.initial_window(INITIAL_WINDOW_BYTES);
    let mut config = TransportConfig::default();
    config
        .max_concurrent_bidi_streams(streams.into())
        .max_concurrent_uni_streams(0u32.into())
        .stream_receive_window(STREAM_WINDOW_BYTES.into())
        .receive_window(window.into())
        .send_window(REPLY_WINDOW_BYTES.into())
        .max_idle_timeout(Some(VarInt::from_u32(IDLE.as_millis() as u32).into()))
        .initial_rtt(INITIAL_RTT)
        .congestion_controller_factory(Arc::new(congestion))
        .mtu_discovery_config(Some(discovery))
        // Datagrams serve only as probes.
        .datagram_receive_buffer_size(Some(256))
        .datagram_send_buffer_size(256);
    Arc::new(config)
}
