//! How versions, names, times and problems appear, as text and as JSON.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use dhtfs_client::{Content, Problems, Version};
use indicatif::HumanBytes;
use jiff::Timestamp;
use jiff::tz::TimeZone;
use serde_json::{Value, json};

use crate::failure::{Exit, Failure};
use crate::output::plain;

/// `text` made safe for a terminal.
pub fn shown(text: impl AsRef<OsStr>) -> String {
    plain(text.as_ref().as_bytes())
}

/// `object` with `text` under `key`. JSON has no room for bytes that are not UTF-8, so such text
/// is also given exactly, in hex, under `KEY_hex`.
pub fn with_text(mut object: Value, key: &str, text: impl AsRef<OsStr>) -> Value {
    let text = text.as_ref();
    object[key] = text.to_string_lossy().into();
    if text.to_str().is_none() {
        let hex = data_encoding::HEXLOWER.encode(text.as_bytes());
        object[format!("{key}_hex")] = hex.into();
    }
    object
}

/// What follows `NAME@`: a number, unless the version needs a tag to tell it from another.
pub fn label(version: &Version) -> Value {
    let label = version.label();
    label
        .parse::<u64>()
        .map_or_else(|_| label.into(), Value::from)
}

pub fn version_json(version: &Version) -> Value {
    let object = json!({
        "version": label(version),
        "id": version.id().to_string(),
        "link": version.link().to_string(),
        "bytes": version.bytes(),
        "files": version.files(),
        "skipped": version.skipped(),
        "recovered": version.is_recovered(),
        "pending": version.is_pending(),
        "time": version.time().to_string(),
        "device": version.device().to_string(),
    });
    let object = with_text(
        with_text(object, "name", version.name()),
        "host",
        version.host(),
    );
    version
        .path()
        .into_iter()
        .fold(object, |object, path| with_text(object, "path", path))
}

/// The name goes last, so that the columns line up however long it is.
pub fn version_line(version: &Version) -> String {
    let time = local_time(version.time());
    let size = size(version.bytes());
    let host = shown(version.host());
    let title = shown(version.title());
    let skipped = match version.skipped() {
        0 => String::new(),
        skipped => format!("  ({} skipped)", counted(skipped, "file")),
    };
    let standing: &str = if version.is_pending() {
        "  (pending)"
    } else if version.is_recovered() {
        "  (recovered)"
    } else {
        ""
    };
    format!("{time}  {size:>11}  {host:<12}  {title}{skipped}{standing}")
}

pub fn kind(content: &Content) -> &'static str {
    match content {
        Content::File(_) => "file",
        Content::Directory(_) => "directory",
        Content::Symlink(_) => "symlink",
        Content::Fifo => "fifo",
        Content::Socket => "socket",
        Content::CharDevice { .. } => "char_device",
        Content::BlockDevice { .. } => "block_device",
    }
}

pub fn local_time(time: Timestamp) -> String {
    time.to_zoned_datetime(TimeZone::system())
        .strftime("%Y-%m-%d %H:%M:%S")
        .to_string()
}

/// `duration` in its largest unit that takes two or more.
pub fn rounded(duration: Duration) -> String {
    let units: [(u64, &str); 3] = [(24 * 3600, "day"), (3600, "hour"), (60, "minute")];
    let fitting = units
        .into_iter()
        .find(|(seconds, _)| duration.as_secs() >= 2 * seconds);
    let (seconds, unit): (u64, &str) = fitting.unwrap_or((1, "second"));
    counted(
        duration.as_secs().saturating_add(seconds / 2) / seconds,
        unit,
    )
}

pub fn size(bytes: u64) -> String {
    HumanBytes(bytes).to_string()
}

/// `noun` must take an s in the plural.
pub fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

pub fn problems_json(problems: &Problems) -> Value {
    problems.first.iter().map(ToString::to_string).collect()
}

/// The end of a command that has listed `count` files as it went, `unavailable` of them for
/// want of their data.
pub fn unless_problems(count: u64, unavailable: u64, done: &str) -> Result<(), Failure> {
    let message = format!(
        "{} could not be {done}; see the warnings above",
        counted(count, "file")
    );
    match (count, unavailable) {
        (0, _) => Ok(()),
        (_, 0) => Err(Failure::new(Exit::Incomplete, message)),
        _ => Err(Failure::new(Exit::Unavailable, message)),
    }
}
