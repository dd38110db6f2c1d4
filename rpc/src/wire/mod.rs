//! The messages, their encoding and their signatures. `wire.txt` pins the bytes.

pub mod codec;
pub(crate) mod frame;
#[cfg(test)]
mod golden;
pub(crate) mod health;
pub(crate) mod member;
pub(crate) mod message;
pub(crate) mod protocol;
pub(crate) mod record;
pub(crate) mod release;
#[cfg(any(test, fuzzing))]
pub(crate) mod samples;
