//! `dhtfs history`.

use std::ffi::OsString;

use dhtfs_client::{Change, Revision, Selection};
use serde_json::{Value, json};

use crate::context::Context;
use crate::failure::Failure;
use crate::output::describe::{
    change_word, inner_path, label, local_time, shown, size, unless_unread, with_text,
};
use crate::output::listing::Listing;
use crate::output::progress::Bar;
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
    let mut listing: Listing = Listing::new(context.output, "changes");
    let listed = (revisions.iter())
        .try_for_each(|it| listing.add(revision_json(it), revision_line(it, selection.path())));
    listing.end(listed)?;
    unless_unread(problems.count)
}

fn revision_json(
    Revision {
        version,
        change,
        bytes,
        ..
    }: &Revision,
) -> Value {
    let object: Value = json!({
        "version": label(version),
        "time": version.time().to_string(),
        "change": change_word(*change),
        "bytes": bytes,
        "skipped": version.skipped(),
    });
    with_text(object, "host", version.host())
}

fn revision_line(
    Revision {
        version,
        change,
        bytes,
        ..
    }: &Revision,
    path: &[u8],
) -> String {
    let inside: String = match change {
        Change::Removed if version.skipped() > 0 => {
            "  (or skipped: this version is partial)".to_owned()
        }
        Change::Removed => String::new(),
        _ if path.is_empty() => String::new(),
        _ => format!("/{}", shown(inner_path(path))),
    };
    format!(
        "{}  {:8}  {:>11}  {}{inside}",
        local_time(version.time()),
        change_word(*change),
        size(*bytes),
        shown(version.title())
    )
}
