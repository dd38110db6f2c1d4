//! The `dhtfs` command.

fn main() {}
