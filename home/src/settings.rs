//! What an operator can set on a node.

use std::net::SocketAddr;
use std::num::NonZeroU64;
use std::time::Duration;

use dhtfs_chord::Address;
use dhtfs_rpc::Extensions;
use serde::{Deserialize, Serialize};

use crate::Timetable;

const HOUR: u64 = 60 * 60;
const DAY: u64 = 24 * HOUR;

/// A node's settings.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Settings {
    /// The UDP address to bind. With port 0 the node prefers the port it had last time.
    pub listen: SocketAddr,
    /// Where others reach it; worked out from `listen` if empty. Port 0 is the port bound.
    pub advertise: Vec<Address>,
    /// The most that its store may take up, and its weight on the ring.
    pub capacity: Option<u64>,
    /// Nodes that may fail together share a zone.
    pub zone: Option<String>,
    /// How long a node may be away before its copies are made anew.
    pub repair_after: Duration,
    /// How often every block is read and checked.
    pub scrub_every: Duration,
    /// How long a released block can still be read and claimed again.
    pub trash_for: Duration,
    /// The most that one member may keep on it.
    pub quota: Option<u64>,
    /// The most bytes a second that its repair fetches.
    pub limit_repair: Option<NonZeroU64>,
    /// The settings for which the format of `last-run` has no place. They have a file of their own.
    #[serde(skip)]
    pub network: NetworkSettings,
}

/// What a node is called, and how it uses its line.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct NetworkSettings {
    /// A name for people.
    pub name: String,
    /// Whether it asks its router to forward its port.
    pub maps_port: bool,
    /// Whether it relays for others and stores nothing.
    pub is_relay_only: bool,
    /// The limit on all that it sends.
    pub limit_upload: Timetable,
    /// The limit on all that it receives.
    pub limit_download: Timetable,
    /// The limit on what it relays.
    pub limit_relay: Timetable,
    /// The limit on what its repair fetches, where [`Settings::limit_repair`] sets none.
    pub limit_repair: Timetable,
    extensions: Extensions,
}

impl Settings {
    /// The port that a node listens on unless told otherwise.
    pub const DEFAULT_PORT: u16 = 7420;
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            listen: ([0u16; 8], Self::DEFAULT_PORT).into(),
            advertise: Vec::new(),
            capacity: None,
            zone: None,
            repair_after: Duration::from_secs(HOUR),
            scrub_every: Duration::from_secs(30 * DAY),
            trash_for: Duration::from_secs(7 * DAY),
            quota: None,
            limit_repair: None,
            network: NetworkSettings::default(),
        }
    }
}
