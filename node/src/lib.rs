//! A dhtfs storage node: requests, replication, repair and scrub.
