//! `dhtfs history`.

use std::ffi::OsString;

use dhtfs_client::{Change, Revision, Selection, Version};
use serde_json::{Value, json};

use crate::context::Context;
use crate::failure::Failure;
use crate::output::describe::{
    change_word, label, local_time, shown, size, unless_unread, with_text,
};
use crate::output::listing::Listing;
use crate::output::progress::Bar;
use crate::output::sources::Sources;
use crate::session::Session;

/// Show in which versions a file or a directory was added, modified or removed
#[derive(clap::Args)]
pub struct Args {
    /// The name, and the path inside it
    #[arg(value_name = "NAME/path")]
    source: OsString,
}

pub fn run(args: Args, context: &Context) -> Result<(), Failure> {
    let (session, selection) = Session::open_at(context, &args.source)?;
    let selection: Selection = selection.join(b"");
    let (revisions, problems) = session.history(&selection, &Bar::hidden(context.output))?;
    let sources: Sources = Sources::among(&session.versions(None)?);
    let mut listing: Listing = Listing::new(context.output, "changes");
    let listed = (revisions.iter()).try_for_each(|it| {
        listing.add(
            revision_json(it),
            revision_line(it, selection.path(), &sources),
        )
    });
    listing.end(listed)?;
    unless_unread(problems.count)
}

fn revision_json(revision: &Revision) -> Value {
    let version: &Version = &revision.version;
    let object: Value = json!({
        "version": label(version),
        "time": version.time().to_string(),
        "change": change_word(revision.change),
        "bytes": revision.bytes,
        "skipped": version.skipped(),
    });
    with_text(object, "host", version.host())
}

fn revision_line(revision: &Revision, path: &[u8], sources: &Sources) -> String {
    let version: &Version = &revision.version;
    let place: String = match revision.change {
        Change::Removed if version.skipped() > 0 => {
            sources.of(version, b"") + "  (or skipped: this version is partial)"
        }
        Change::Removed => sources.of(version, b""),
        _ => sources.of(version, path),
    };
    format!(
        "{}  {:8}  {:>11}  {:<12}  {place}",
        local_time(version.time()),
        change_word(revision.change),
        size(revision.bytes),
        shown(version.host()),
    )
}
