//! The settings of a node's name and of its use of the line.

use dhtfs_home::Timetable;
use dhtfs_rpc::Profile;

use super::Setting;
use crate::rates::parse_rate;

/// Below this a node's handshakes would outlast the time after which peers give it up.
const MIN_NODE_RATE: u64 = 16_000;

#[derive(clap::Args, Default)]
pub struct NetworkFlags {
    /// A name for people, shown beside the node's id [default: the host's name]
    #[arg(long, value_name = "NAME")]
    name: Option<String>,
    /// Ask the router to forward the node's port, by UPnP, PCP or NAT-PMP
    #[arg(long)]
    map_port: bool,
    /// Store nothing, and only relay for members behind routers
    #[arg(long)]
    relay_only: bool,
    /// The most bytes a second that this node sends, or a timetable: "08:00 500K, 23:00 off" [default: off]
    #[arg(long, value_name = "RATE")]
    limit_upload: Option<String>,
    /// The most bytes a second that this node receives [default: off]
    #[arg(long, value_name = "RATE")]
    limit_download: Option<String>,
    /// The most bytes a second that this node relays for others [default: off]
    #[arg(long, value_name = "RATE")]
    limit_relay: Option<String>,
}

/// The keys that take `true` or `false`.
pub(super) const SWITCHES: [&str; 3] = ["map-port", "relay-only", "http-names"];

pub(super) const SETTINGS: [Setting; 6] = [
    Setting {
        key: "name",
        flag: |flags| flags.network.name.clone(),
        apply: |settings, text| parse_name(text).map(|value| settings.network.name = value),
    },
    Setting {
        key: "map-port",
        flag: |flags| flags.network.map_port.then(|| "true".to_owned()),
        apply: |settings, text| parse_switch(text).map(|value| settings.network.maps_port = value),
    },
    Setting {
        key: "relay-only",
        flag: |flags| flags.network.relay_only.then(|| "true".to_owned()),
        apply: |settings, text| {
            parse_switch(text).map(|value| settings.network.is_relay_only = value)
        },
    },
    Setting {
        key: "limit-upload",
        flag: |flags| flags.network.limit_upload.clone(),
        apply: |settings, text| {
            parse_node_rate(text).map(|value| settings.network.limit_upload = value)
        },
    },
    Setting {
        key: "limit-download",
        flag: |flags| flags.network.limit_download.clone(),
        apply: |settings, text| {
            parse_node_rate(text).map(|value| settings.network.limit_download = value)
        },
    },
    Setting {
        key: "limit-relay",
        flag: |flags| flags.network.limit_relay.clone(),
        apply: |settings, text| {
            parse_node_rate(text).map(|value| settings.network.limit_relay = value)
        },
    },
];

/// The name of a node that was given none.
pub fn host_name() -> String {
    let mut name: String = rustix::system::uname()
        .nodename()
        .to_string_lossy()
        .into_owned();
    while name.len() > Profile::MAX_NAME_BYTES {
        name.pop();
    }
    name
}

fn parse_name(text: &str) -> Result<String, String> {
    match text.trim() {
        name if name.len() <= Profile::MAX_NAME_BYTES => Ok(name.to_owned()),
        _ => Err(format!(
            "a node's name has at most {} bytes",
            Profile::MAX_NAME_BYTES
        )),
    }
}

pub(super) fn parse_switch(text: &str) -> Result<bool, String> {
    match text.trim().to_lowercase().as_str() {
        "true" | "yes" | "on" | "1" => Ok(true),
        "false" | "no" | "off" | "0" => Ok(false),
        _ => Err("it is either true or false".to_owned()),
    }
}

fn parse_node_rate(text: &str) -> Result<Timetable, String> {
    let timetable: Timetable = parse_rate(text)?;
    if timetable
        .lowest()
        .is_some_and(|rate| rate.get() < MIN_NODE_RATE)
    {
        return Err(
            "a node needs at least 16K a second to stay in its ring; is the unit missing?"
                .to_owned(),
        );
    }
    Ok(timetable)
}
