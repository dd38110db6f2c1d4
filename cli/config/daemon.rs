//! The settings of `dhtfs node` that a node inside another command does without.

use std::net::SocketAddr;

use dhtfs_certs::{Ticket, TicketError};
use tracing::Level;

use super::Setting;
use super::address::parse_http_address;
use super::network::parse_switch;
use crate::output::log::Format;

const DEFAULT_HTTP_PORT: u16 = 7421;

/// The setting whose value is never shown.
pub const SECRET: &str = "join";

#[derive(clap::Args, Default)]
pub struct DaemonFlags {
    /// Join the ring of a ticket from `dhtfs invite` first; harmless once this home is in it
    #[arg(long, value_name = "TICKET")]
    join: Option<String>,
    /// Serve a status page, /metrics and /healthz; a port alone is on loopback [default: off]
    #[arg(long, value_name = "ADDR")]
    http: Option<String>,
    /// Let that page and /metrics show the names and hosts of this owner's backups
    #[arg(long)]
    http_names: bool,
    /// How the log is written: text or json [default: text]
    #[arg(long, value_name = "FORMAT")]
    log_format: Option<String>,
    /// What is logged, unless -q or -v is given: error, warn, info or debug [default: warn]
    #[arg(long, value_name = "LEVEL")]
    log_level: Option<String>,
}

#[derive(Default)]
pub struct Daemon {
    pub join: Option<Ticket>,
    pub http: Option<SocketAddr>,
    pub http_names: bool,
    pub log_format: Format,
    pub log_level: Option<Level>,
}

/// The log's format comes first, since a mistake in the others is reported in it.
pub(super) const SETTINGS: [Setting<Daemon>; 5] = [
    Setting {
        key: "log-format",
        flag: |flags| flags.daemon.log_format.clone(),
        apply: |daemon, text| parse_format(text).map(|value| daemon.log_format = value),
    },
    Setting {
        key: "log-level",
        flag: |flags| flags.daemon.log_level.clone(),
        apply: |daemon, text| parse_level(text).map(|value| daemon.log_level = Some(value)),
    },
    Setting {
        key: "http",
        flag: |flags| flags.daemon.http.clone(),
        apply: |daemon, text| parse_http(text).map(|value| daemon.http = value),
    },
    Setting {
        key: "http-names",
        flag: |flags| flags.daemon.http_names.then(|| "true".to_owned()),
        apply: |daemon, text| parse_switch(text).map(|value| daemon.http_names = value),
    },
    Setting {
        key: SECRET,
        flag: |flags| flags.daemon.join.clone(),
        apply: |daemon, text| {
            let ticket = text.parse().map_err(|cause: TicketError| cause.to_string());
            ticket.map(|ticket| daemon.join = Some(ticket))
        },
    },
];

fn parse_format(text: &str) -> Result<Format, String> {
    match text.trim().to_lowercase().as_str() {
        "text" => Ok(Format::Text),
        "json" => Ok(Format::Json),
        _ => Err("the formats are text and json".to_owned()),
    }
}

fn parse_level(text: &str) -> Result<Level, String> {
    match text.trim().to_lowercase().as_str() {
        "error" => Ok(Level::ERROR),
        "warn" | "warning" => Ok(Level::WARN),
        "info" => Ok(Level::INFO),
        "debug" => Ok(Level::DEBUG),
        _ => Err("the levels are error, warn, info and debug".to_owned()),
    }
}

fn parse_http(text: &str) -> Result<Option<SocketAddr>, String> {
    match text.trim().to_lowercase().as_str() {
        "" | "off" => Ok(None),
        address => parse_http_address(address, DEFAULT_HTTP_PORT).map(Some),
    }
}
