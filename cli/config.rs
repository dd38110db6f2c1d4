//! A node's settings, from flags, `DHTFS_*` variables and `config.toml`, in that order of strength.

use std::collections::BTreeMap;
use std::env;
use std::net::{SocketAddr, ToSocketAddrs};

use dhtfs_certs::file;
use dhtfs_chord::Address;
use dhtfs_chord::limits::{MAX_ADDRESSES, MAX_ZONE_BYTES};
use dhtfs_node::{Settings, parse_address};
use toml::de::{DeTable, DeValue};

use crate::failure::Failure;
use crate::home::Home;
use crate::units::{parse_duration, parse_size};

/// A store needs this much for its own bookkeeping.
const MIN_CAPACITY: u64 = 1 << 20;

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
}

struct Setting {
    key: &'static str,
    flag: fn(&Flags) -> Option<String>,
    apply: fn(&mut Settings, &str) -> Result<(), String>,
}

const SETTINGS: [Setting; 7] = [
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
];

/// A setting's text, and where it came from.
struct Given {
    text: String,
    source: String,
}

/// `settings` with whatever the flags, the environment and the home's file say.
pub fn resolve(mut settings: Settings, flags: &Flags, home: &Home) -> Result<Settings, Failure> {
    let mut file = read_file(home)?;
    for Setting { key, flag, apply } in SETTINGS {
        let variable = format!("DHTFS_{}", key.to_uppercase().replace('-', "_"));
        let from_flag = flag(flags).map(|text| (text, format!("--{key}")));
        let from_variable = env::var_os(&variable)
            .filter(|text| !text.is_empty())
            .map(|text| (text.to_string_lossy().into_owned(), variable));
        let from_file = file.remove(key).map(|given| (given.text, given.source));
        if let Some((text, source)) = from_flag.or(from_variable).or(from_file) {
            let bad = |cause| Failure::usage(format!("{source} is {text:?}: {cause}"));
            apply(&mut settings, &text).map_err(bad)?;
        }
    }
    Ok(settings)
}

fn read_file(home: &Home) -> Result<BTreeMap<&'static str, Given>, Failure> {
    let path = home.config();
    let bytes = file::read(&path)?.unwrap_or_default();
    let text = dhtfs_client::decode_text(&bytes);
    let place = |offset: usize| {
        let line = text.bytes().take(offset).filter(|&b| b == b'\n').count() + 1;
        format!("{path:?}, line {line}")
    };
    let bad = |offset, cause: &str| Failure::usage(format!("{}: {cause}", place(offset)));
    let table = DeTable::parse(&text)
        .map_err(|error| bad(error.span().map_or(0, |span| span.start), error.message()))?;
    let mut found = BTreeMap::new();
    for (key, value) in table.get_ref() {
        let offset = key.span().start;
        let key = known_key(key.get_ref()).map_err(|cause| bad(offset, &cause))?;
        let given = Given {
            text: text_of(value.get_ref())
                .ok_or_else(|| bad(offset, "the value must be text in quotes"))?,
            source: format!("{}: {key}", place(offset)),
        };
        if found.insert(key, given).is_some() {
            return Err(bad(offset, &format!("{key} is set twice")));
        }
    }
    Ok(found)
}

fn known_key(written: &str) -> Result<&'static str, String> {
    let spelt = written.replace('_', "-");
    let keys = SETTINGS.map(|setting| setting.key);
    let nearest = keys
        .into_iter()
        .min_by_key(|key| strsim::damerau_levenshtein(key, &spelt.to_lowercase()));
    match nearest.unwrap_or_default() {
        key if key == spelt => Ok(key),
        key => Err(format!(
            "there is no setting {written:?}; the nearest is {key:?}"
        )),
    }
}

fn text_of(value: &DeValue) -> Option<String> {
    match value {
        DeValue::String(text) => Some(text.to_string()),
        DeValue::Integer(number) if number.radix() == 10 => Some(number.as_str().to_owned()),
        DeValue::Array(items) => {
            let texts = items.iter().map(|item| item.get_ref().as_str());
            Some(texts.collect::<Option<Vec<_>>>()?.join(","))
        }
        _ => None,
    }
}

fn parse_listen(text: &str) -> Result<SocketAddr, String> {
    parse_bind_address(text, Settings::default().listen)
}

/// Reads an address to bind. If the host or the port is left out, it is that of `default`.
pub fn parse_bind_address(text: &str, default: SocketAddr) -> Result<SocketAddr, String> {
    if let Ok(port) = text.trim().trim_start_matches(':').parse::<u16>()
        && !text.trim().starts_with("::")
    {
        return Ok((default.ip(), port).into());
    }
    match parse_address(text, default.port()).map_err(|cause| cause.to_string())? {
        Address::Ip(address) => Ok(address),
        name => {
            let found = name.to_string().to_socket_addrs();
            let mut found = found.map_err(|cause| format!("cannot resolve it: {cause}"))?;
            found
                .next()
                .ok_or_else(|| "the name has no address".to_owned())
        }
    }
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

fn parse_zone(text: &str) -> Result<Option<String>, String> {
    match text.trim() {
        "" => Ok(None),
        zone if zone.len() <= MAX_ZONE_BYTES => Ok(Some(zone.to_owned())),
        _ => Err(format!("a zone's name has at most {MAX_ZONE_BYTES} bytes")),
    }
}
