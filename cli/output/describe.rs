//! How versions, names, times and problems appear, as text and as JSON.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use dhtfs_client::{Change, Content, Problems, Selection, Version};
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
    version_line_with(version, "")
}

/// The same with more `columns` after the size.
pub fn version_line_with(version: &Version, columns: &str) -> String {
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
    format!("{time}  {size:>11}{columns}  {host:<12}  {title}{skipped}{standing}")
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

/// The end of a command that has shown what it could, and warned of `count` places that it could not read.
pub fn unless_unread(count: u64) -> Result<(), Failure> {
    if count == 0 {
        return Ok(());
    }
    let message: String = format!(
        "this is incomplete, since {} could not be read; see the warnings above",
        counted(count, "place")
    );
    Err(Failure::new(Exit::Unavailable, message))
}

/// The word for a change, as JSON has it.
pub fn change_word(change: Change) -> &'static str {
    match change {
        Change::Added => "added",
        Change::Removed => "removed",
        Change::Modified => "modified",
        Change::TypeChanged => "type",
        Change::Metadata => "metadata",
    }
}

/// A path inside a version, whose top is `.`.
pub fn inner_path(path: &[u8]) -> &OsStr {
    OsStr::from_bytes(if path.is_empty() { b"." } else { path })
}

/// The labels of `some`, which are among `all` and in their order, as in `1..4, 7`.
pub fn label_ranges(some: &[&Selection], all: &[Selection]) -> String {
    let mut rest = some.iter().filter_map(|it| it.version()).peekable();
    let mut ranges: Vec<(&Version, &Version)> = Vec::new();
    let mut is_open: bool = false;
    for version in all.iter().filter_map(Selection::version) {
        let is_among: bool = rest.next_if(|it| it.id() == version.id()).is_some();
        match ranges.last_mut() {
            Some((_, last)) if is_among && is_open => *last = version,
            _ if is_among => ranges.push((version, version)),
            _ => {}
        }
        is_open = is_among;
    }
    let range = |(first, last): (&Version, &Version)| {
        if first.id() == last.id() {
            first.label()
        } else {
            format!("{}..{}", first.label(), last.label())
        }
    };
    Vec::from_iter(ranges.into_iter().map(range)).join(", ")
}
