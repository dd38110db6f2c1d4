//! A node's settings, from flags, `DHTFS_*` variables and `config.toml`, in that order of strength.

mod address;
mod daemon;
pub mod file;
mod network;

use std::collections::BTreeMap;
use std::env;
use std::net::SocketAddr;

use dhtfs_chord::Address;
use dhtfs_chord::limits::{MAX_ADDRESSES, MAX_ZONE_BYTES};
use dhtfs_node::{Settings, parse_address};

use self::address::parse_bind_address;
pub use self::address::parse_http_address;
pub use self::daemon::Daemon;
use crate::failure::Failure;
use crate::rates::parse_rate;
use crate::units::{parse_duration, parse_size};
use dhtfs_home::Home;

/// A store needs this much for its own bookkeeping.
const MIN_CAPACITY: u64 = 1 << 20;
const MIN_QUOTA: u64 = 1000;

/// Each of these is also a variable (DHTFS_REPAIR_AFTER) and a key in config.toml (repair-after).
#[derive(clap::Args, Default)]
pub struct Flags {
    /// The UDP address to listen on [default: the last one, or all interfaces and port 7420]
    #[arg(long, value_name = "ADDR")]
    listen: Option<String>,
    /// Where others reach this node, if not at its own addresses; several with commas
    #[arg(long, value_name = "ADDR")]
    advertise: Vec<String>,
    /// The most that the store may take up, which also sets this node's share of the ring
    #[arg(long, value_name = "SIZE")]
    capacity: Option<String>,
    /// A name shared by nodes that may fail together; copies go to different zones
    #[arg(long, value_name = "NAME")]
    zone: Option<String>,
    /// How long another node may be away before its copies are made anew [default: 1h]
    #[arg(long, value_name = "DURATION")]
    repair_after: Option<String>,
    /// How often every block is read and checked [default: 30d]
    #[arg(long, value_name = "DURATION")]
    scrub_every: Option<String>,
    /// How long pruned blocks can still be read and reused [default: 7d]
    #[arg(long, value_name = "DURATION")]
    trash_for: Option<String>,
    /// The most that one member may keep on this node [default: off]
    #[arg(long, value_name = "SIZE")]
    quota: Option<String>,
    /// The most bytes a second that this node fetches for repair [default: off]
    #[arg(long, value_name = "RATE")]
    limit_repair: Option<String>,
    #[command(flatten)]
    network: network::NetworkFlags,
    #[command(flatten)]
    daemon: daemon::DaemonFlags,
}

struct Setting<T = Settings> {
    key: &'static str,
    flag: fn(&Flags) -> Option<String>,
    apply: fn(&mut T, &str) -> Result<(), String>,
}

const SETTINGS: [Setting; 9] = [
    Setting {
        key: "listen",
        flag: |flags| flags.listen.clone(),
        apply: |settings, text| parse_listen(text).map(|value| settings.listen = value),
    },
    Setting {
        key: "advertise",
        flag: |flags| (!flags.advertise.is_empty()).then(|| flags.advertise.join(",")),
        apply: |settings, text| parse_advertise(text).map(|value| settings.advertise = value),
    },
    Setting {
        key: "capacity",
        flag: |flags| flags.capacity.clone(),
        apply: |settings, text| parse_capacity(text).map(|value| settings.capacity = Some(value)),
    },
    Setting {
        key: "zone",
        flag: |flags| flags.zone.clone(),
        apply: |settings, text| parse_zone(text).map(|value| settings.zone = value),
    },
    Setting {
        key: "repair-after",
        flag: |flags| flags.repair_after.clone(),
        apply: |settings, text| parse_duration(text).map(|value| settings.repair_after = value),
    },
    Setting {
        key: "scrub-every",
        flag: |flags| flags.scrub_every.clone(),
        apply: |settings, text| parse_duration(text).map(|value| settings.scrub_every = value),
    },
    Setting {
        key: "trash-for",
        flag: |flags| flags.trash_for.clone(),
        apply: |settings, text| parse_duration(text).map(|value| settings.trash_for = value),
    },
    Setting {
        key: "quota",
        flag: |flags| flags.quota.clone(),
        apply: |settings, text| unless_off(text, parse_quota).map(|value| settings.quota = value),
    },
    Setting {
        key: "limit-repair",
        flag: |flags| flags.limit_repair.clone(),
        apply: |settings, text| {
            settings.network.limit_repair = parse_rate(text)?;
            let timetable = &settings.network.limit_repair;
            settings.limit_repair = timetable.lowest().filter(|_| timetable.is_constant());
            Ok(())
        },
    },
];

/// Every key, in the order in which they are listed.
pub fn keys() -> Vec<&'static str> {
    let of_daemon = daemon::SETTINGS.map(|setting| setting.key);
    let of_network = network::SETTINGS.map(|setting| setting.key);
    [
        &SETTINGS.map(|setting| setting.key)[..],
        &of_network,
        &of_daemon,
    ]
    .concat()
}

/// The settings that were given, each as its strongest source has it.
pub struct Config(BTreeMap<&'static str, Given>);

/// A setting's text, and where it came from.
pub struct Given {
    text: String,
    source: String,
}

impl Config {
    pub fn read(flags: &Flags, home: &Home) -> Result<Self, Failure> {
        let path = home.config();
        let bytes = dhtfs_certs::file::read(&path)?.unwrap_or_default();
        let mut config = Self(file::parse(&bytes, &path, &keys())?);
        config.overlay(flags, &SETTINGS);
        config.overlay(flags, &network::SETTINGS);
        config.overlay(flags, &daemon::SETTINGS);
        Ok(config)
    }

    fn overlay<T>(&mut self, flags: &Flags, settings: &[Setting<T>]) {
        for &Setting { key, flag, .. } in settings {
            let variable = format!("DHTFS_{}", key.to_uppercase().replace('-', "_"));
            let from_flag = flag(flags).map(|text| (text, format!("--{key}")));
            let from_variable = env::var_os(&variable)
                .filter(|text| !text.is_empty())
                .map(|text| (text.to_string_lossy().into_owned(), variable));
            if let Some((text, source)) = from_flag.or(from_variable) {
                self.0.insert(key, Given { text, source });
            }
        }
    }

    /// `settings` with whatever was given.
    pub fn node(&self, mut settings: Settings) -> Result<Settings, Failure> {
        self.apply(&mut settings, &SETTINGS)?;
        self.apply(&mut settings, &network::SETTINGS)?;
        if settings.network.name.is_empty() {
            settings.network.name = network::host_name();
        }
        Ok(settings)
    }

    /// Applies what only `dhtfs node` heeds, up to the first mistake.
    pub fn daemon(&self, daemon: &mut Daemon) -> Result<(), Failure> {
        self.apply(daemon, &daemon::SETTINGS)
    }

    fn apply<T>(&self, target: &mut T, settings: &[Setting<T>]) -> Result<(), Failure> {
        for &Setting { key, apply, .. } in settings {
            if let Some(Given { text, source }) = self.0.get(key) {
                apply(target, text).map_err(|cause| match key {
                    daemon::SECRET => Failure::usage(format!("{source}: {cause}")),
                    _ => Failure::usage(format!("{source} is {text:?}: {cause}")),
                })?;
            }
        }
        Ok(())
    }

    /// The key, text and source of each setting that was given. A ticket is left out.
    pub fn list(&self) -> impl Iterator<Item = (&str, &str, &str)> {
        keys().into_iter().filter_map(|key| {
            let Given { text, source } = self.0.get(key)?;
            let text = match key {
                daemon::SECRET => "(hidden)",
                _ => text,
            };
            let place = source.strip_suffix(&format!(": {key}"));
            Some((key, text, place.unwrap_or(source)))
        })
    }
}

fn parse_listen(text: &str) -> Result<SocketAddr, String> {
    parse_bind_address(text, Settings::default().listen)
}

fn parse_advertise(text: &str) -> Result<Vec<Address>, String> {
    let parts = text.split(',').filter(|part| !part.trim().is_empty());
    let addresses: Result<Vec<_>, _> = parts.map(|part| parse_address(part, 0)).collect();
    let addresses = addresses.map_err(|cause| cause.to_string())?;
    if addresses
        .iter()
        .any(|a| matches!(a, Address::Ip(a) if a.ip().is_unspecified()))
    {
        return Err("nobody can dial that address; give one of this machine's own".to_owned());
    }
    if addresses.len() > MAX_ADDRESSES {
        return Err(format!("a node has at most {MAX_ADDRESSES} addresses"));
    }
    Ok(addresses)
}

fn parse_capacity(text: &str) -> Result<u64, String> {
    match parse_size(text)? {
        ..MIN_CAPACITY => Err("a node needs at least 1M; is the unit missing?".to_owned()),
        bytes => Ok(bytes),
    }
}

fn parse_quota(text: &str) -> Result<u64, String> {
    match parse_size(text)? {
        ..MIN_QUOTA => Err("a quota is at least 1K, or \"off\"; is the unit missing?".to_owned()),
        bytes => Ok(bytes),
    }
}

fn unless_off<T>(text: &str, parse: fn(&str) -> Result<T, String>) -> Result<Option<T>, String> {
    let is_off = text.trim().eq_ignore_ascii_case("off");
    (!is_off).then(|| parse(text)).transpose()
}

fn parse_zone(text: &str) -> Result<Option<String>, String> {
    match text.trim() {
        "" => Ok(None),
        zone if zone.len() <= MAX_ZONE_BYTES => Ok(Some(zone.to_owned())),
        _ => Err(format!("a zone's name has at most {MAX_ZONE_BYTES} bytes")),
    }
}
