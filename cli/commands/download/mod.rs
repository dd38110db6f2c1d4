//! `dhtfs download`.

mod preview;

use std::ffi::OsString;
use std::path::PathBuf;

use dhtfs_client::RestoreOptions;
use dhtfs_home::Timetable;
use serde_json::json;

use crate::context::Context;
use crate::failure::Failure;
use crate::output::describe::{
    counted, label, problems_json, shown, size, unless_problems, with_text,
};
use crate::output::progress::Bar;
use crate::rates::parse_rate;
use crate::session::Session;

/// Fetch a file or a directory
///
/// A file appears only when it is whole and verified. The same command resumes an interrupted
/// download.
#[derive(clap::Args)]
#[command(visible_alias = "restore")]
pub struct Args {
    /// A link, NAME or NAME@VERSION, each with an optional /path/inside
    source: OsString,
    /// What the file or directory is to become [default: its name]
    dest: Option<PathBuf>,
    /// Replace existing files that differ, and give existing directories their stored metadata
    #[arg(long)]
    overwrite: bool,
    /// Only what matches this pattern, as in .gitignore, and what lies below that
    #[arg(long, short, value_name = "PATTERN")]
    include: Vec<String>,
    /// Leave out what matches this pattern, even if it is included
    #[arg(long, short, value_name = "PATTERN")]
    exclude: Vec<String>,
    /// List what would be written, and write nothing
    #[arg(long, short = 'n')]
    dry_run: bool,
    /// Fetch at most this much a second, such as 2M, or by time of day: "08:00 500K, 23:00 off"
    #[arg(long, value_name = "RATE", value_parser = parse_rate)]
    limit_download: Option<Timetable>,
}

pub fn run(args: Args, context: &Context) -> Result<(), Failure> {
    let output = context.output;
    if args.dest.as_deref() == Some("-".as_ref()) {
        let advice = "use `dhtfs cat` to write to stdout, or ./- for a file of that name";
        return Err(Failure::usage(advice));
    }
    let mut options: RestoreOptions = RestoreOptions::default();
    options.overwrite = args.overwrite;
    args.include
        .iter()
        .try_for_each(|it| options.filter.include(it))?;
    args.exclude
        .iter()
        .try_for_each(|it| options.filter.exclude(it))?;
    let (session, selection) = Session::open_at(context, &args.source)?;
    session.limit_download(context, args.limit_download.clone());
    let destination = args.dest.unwrap_or_else(|| selection.name().into());
    if args.dry_run {
        return preview::run(&session, &selection, &destination, &options, output);
    }
    let restored = session.download_with(
        &selection,
        &destination,
        &options,
        &Bar::new(output, "downloading"),
    )?;

    let count = counted(restored.files, "file");
    let bytes = size(restored.bytes);
    let unchanged = match restored.unchanged {
        0 => String::new(),
        unchanged => format!(", {unchanged} there already"),
    };
    let origin = selection.version().map_or_else(String::new, |version| {
        let title = shown(version.title());
        let host = shown(version.host());
        format!(" from {title} (host {host})")
    });
    output.note(format!(
        "restored {}{origin}: {count}, {bytes}{unchanged}",
        shown(&destination)
    ));
    if output.is_json {
        let mut object = json!({
            "files": restored.files,
            "bytes": restored.bytes,
            "unchanged": restored.unchanged,
            "skipped": restored.problems.count,
            "inexact": restored.inexact,
            "problems": problems_json(&restored.problems),
        });
        if let Some(version) = selection.version() {
            object["version"] = label(version);
            object = with_text(object, "name", version.name());
            object = with_text(object, "host", version.host());
        }
        output.json(&with_text(object, "path", &destination))?;
    }
    let done = if restored.inexact == 0 {
        "restored"
    } else {
        "restored exactly"
    };
    unless_problems(restored.problems.count, restored.problems.unavailable, done)
}
