//! Nodes whose disks freeze, fail or turn read-only, and nodes whose clocks jump.
