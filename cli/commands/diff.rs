//! `dhtfs diff`.

use std::ffi::{OsStr, OsString};

use dhtfs_client::{Change, Content};
use serde_json::json;

use crate::context::Context;
use crate::failure::Failure;
use crate::output::describe::{change_word, inner_path, kind, shown, with_text};
use crate::output::listing::Listing;
use crate::session::Session;

/// Show what changed between two versions
///
/// + added, - removed, M contents modified, T another type of file, U only metadata updated.
#[derive(clap::Args)]
pub struct Args {
    /// The earlier one: a link, NAME or NAME@VERSION, each with an optional /path/inside
    old: OsString,
    /// The later one
    new: OsString,
}

pub fn run(args: Args, context: &Context) -> Result<(), Failure> {
    let (session, old) = Session::open_at(context, &args.old)?;
    let new = session.find(&args.new)?;
    let mut listing = Listing::new(context.output, "changes");
    let listed = session.diff(&old, &new, |path, change, content| {
        let sign: char = match change {
            Change::Added => '+',
            Change::Removed => '-',
            Change::Modified => 'M',
            Change::TypeChanged => 'T',
            Change::Metadata => 'U',
        };
        let change: &str = change_word(change);
        let path: &OsStr = inner_path(path);
        let slash = if matches!(content, Content::Directory(_)) {
            "/"
        } else {
            ""
        };
        let object = json!({ "change": change, "type": kind(content), "bytes": content.size() });
        listing.add(
            with_text(object, "path", path),
            format!("{sign} {}{slash}", shown(path)),
        )
    });
    Ok(listing.end(listed)?)
}
