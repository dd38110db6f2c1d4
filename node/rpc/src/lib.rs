//! Messages, limits and the QUIC transport of dhtfs.
