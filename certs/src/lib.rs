//! Identities, the ring authority, tickets and TLS settings of dhtfs.
