//! The ways to read without a download.

pub mod finding;
pub mod gateway;
pub mod library;
pub mod mounted;
pub mod published;
pub mod ui;
