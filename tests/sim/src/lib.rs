//! A seeded simulator that runs the shipped ring and repair code.

pub mod routing;
pub mod seeds;
#[cfg(test)]
mod storage;
