//! Rings of the shipped `Chord` on a made-up network and clock. A seed decides everything.

mod balance;
mod executor;
mod network;
pub mod paper;
mod ring;
#[cfg(test)]
mod tests;
mod truth;
