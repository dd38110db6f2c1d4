//! `dhtfs find`.

use std::ffi::OsString;

use dhtfs_client::{Match, Pattern, Problems, Selection, Version};
use serde_json::{Value, json};

use crate::context::Context;
use crate::failure::Failure;
use crate::output::describe::{
    inner_path, label, label_ranges, shown, size, unless_unread, with_text,
};
use crate::output::listing::Listing;
use crate::output::progress::Bar;
use crate::output::sources::Sources;
use crate::session::Session;

/// Look for a file or a directory in all versions
///
/// Each line has the size in the last version that has it, what to give to `dhtfs download` for that,
/// and all the versions that have it.
#[derive(clap::Args)]
pub struct Args {
    /// A glob on names, such as '*.pdf', or with a / on the ends of paths
    pattern: String,
    /// Only this name, or a link or NAME@VERSION, each with an optional /path/inside
    source: Option<OsString>,
    /// Match capitals and small letters alike
    #[arg(long, short)]
    ignore_case: bool,
}

pub fn run(args: Args, context: &Context) -> Result<(), Failure> {
    let output = context.output;
    let pattern: Pattern = Pattern::new(&args.pattern, args.ignore_case)?;
    let session: Session = Session::open_for_files(context)?;
    let versions: Vec<Version> = session.versions(None)?;
    let sources: Sources = Sources::among(&versions);
    let selections: Vec<Selection> = match &args.source {
        Some(source) => session.find_all(source)?,
        None => versions.into_iter().map(Selection::from).collect(),
    };
    let mut listing: Listing = Listing::new(output, "matches");
    let mut is_found: bool = false;
    let searched = session.search(&pattern, &selections, &Bar::hidden(output), |found| {
        is_found = true;
        if output.is_json {
            listing.add(match_json(&found), "")
        } else {
            listing.add(Value::Null, match_line(&found, &selections, &sources))
        }
    });
    let problems: Problems = listing.end(searched)?;
    if !is_found && problems.is_empty() {
        output.note("nothing matches; a pattern stands for a whole name, so try '*part*' and -i");
    }
    unless_unread(problems.count)
}

fn match_json(found: &Match) -> Value {
    let mut versions = found.within.iter().filter_map(|it| it.version());
    let object: Value = json!({
        "name": null,
        "versions": versions.clone().map(label).collect::<Value>(),
        "bytes": found.bytes,
        "directory": found.is_directory,
    });
    let object: Value = with_text(object, "path", inner_path(found.path));
    versions
        .next()
        .into_iter()
        .fold(object, |object, it| with_text(object, "name", it.name()))
}

fn match_line(found: &Match, searched: &[Selection], sources: &Sources) -> String {
    let slash: &str = if found.is_directory { "/" } else { "" };
    let last: Option<&Version> = found.within.last().and_then(|it| it.version());
    let place: String = last.map_or_else(
        || shown(inner_path(found.path)),
        |it| sources.of(it, found.path),
    );
    let versions: String = match found.within.len() {
        1 => String::new(),
        _ => format!("  (in {})", label_ranges(&found.within, searched)),
    };
    format!("{:>11}  {place}{slash}{versions}", size(found.bytes))
}
