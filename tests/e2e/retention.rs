//! What `forget` and `prune` must keep.
