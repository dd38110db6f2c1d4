//! Rings among houses behind routers, and the settings that friends need.
//!
//! Those that need root run with `cargo test --test e2e -- --ignored friends`. All their traffic
//! stays inside namespaces that they make, and none of those has a way out.

mod changes;
mod copies;
mod gateway;
#[path = "../../bench/src/internet.rs"]
mod internet;
mod inviting;
mod lines;
mod mapping;
mod nodes;
mod routers;
mod town;
