//! Running commands and nodes: settings, logs, pages and mistakes.

pub mod alone;
pub mod bad_input;
pub mod dashboard;
pub mod idle;
mod logs;
mod manual;
pub mod service;
pub mod settings;
