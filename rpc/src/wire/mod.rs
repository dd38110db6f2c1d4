//! The messages, their encoding and their signatures. `wire.txt` pins the bytes.

pub mod codec;
pub(crate) mod frame;
#[cfg(test)]
mod golden;
pub(crate) mod health;
pub(crate) mod member;
pub(crate) mod message;
pub(crate) mod path;
pub(crate) mod profile;
pub(crate) mod protocol;
pub(crate) mod record;
pub(crate) mod release;
pub(crate) mod ring_settings;
#[cfg(any(test, fuzzing))]
pub(crate) mod samples;
