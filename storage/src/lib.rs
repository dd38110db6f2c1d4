//! Block ids, claims, the journal and the index of a dhtfs node.
