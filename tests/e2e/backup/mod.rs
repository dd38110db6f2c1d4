//! Uploading, restoring and removing versions.

pub mod catalog;
pub mod deletion;
pub mod devices;
pub mod inheriting;
pub mod recovery;
pub mod restoring;
pub mod retention;
pub mod trees;
pub mod versions;
