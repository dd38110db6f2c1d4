//! `dhtfs du`.

use std::ffi::OsString;

use dhtfs_client::{Selection, Usage, Usages, Version};
use serde_json::{Value, json};

use crate::context::Context;
use crate::failure::{Exit, Failure};
use crate::output::describe::{counted, label, shown, size, unless_unread, with_text};
use crate::output::listing::Listing;
use crate::output::progress::Bar;
use crate::session::Session;

/// Show what each name, version or directory takes, and what removing it would free
///
/// SIZE is that of the files. STORED is one copy of their blocks, each counted in the first line that
/// has it. FREES is the part of that which nothing else needs.
#[derive(clap::Args)]
pub struct Args {
    /// NAME for its versions; a link, NAME@VERSION or NAME/path for its entries [default: each name]
    source: Option<OsString>,
}

pub fn run(args: Args, context: &Context) -> Result<(), Failure> {
    let output = context.output;
    let session: Session = Session::open_for_files(context)?;
    let selection: Option<Selection> = args
        .source
        .as_ref()
        .map(|it| session.find(it))
        .transpose()?;
    let name = selection
        .as_ref()
        .and_then(Selection::version)
        .map(Version::name);
    let is_of_versions: bool = name.is_some() && name == args.source.as_deref();
    let bar: Bar = Bar::new(output, "counting");
    let usages: Usages = match &selection {
        None => session.usage_by_name(&session.versions(None)?, &bar)?,
        Some(_) if is_of_versions => session.usage_by_version(&session.versions(name)?, &bar)?,
        Some(selection) => session.usage_by_entry(selection, &bar)?,
    };
    drop(bar);
    if !output.is_json {
        output.line(columns(
            ["SIZE", "STORED", "FREES"].map(String::from),
            "NAME",
        ))?;
    }
    let mut listing: Listing = Listing::new(output, "usage");
    let listed = (usages.rows.iter())
        .try_for_each(|row| listing.add(row_json(row, is_of_versions), row_line(row)));
    listing.end(listed)?;
    let total: u64 = usages.rows.iter().map(|row| row.stored_bytes).sum();
    output.note(format!(
        "{} in all, for one copy; the ring keeps {}",
        size(total),
        session.copies()
    ));
    unless_unread(usages.problems.count)?;
    if usages.missing_blocks > 0 {
        let message: String = format!(
            "this leaves out {} that no node in reach has; `dhtfs check` names the files",
            counted(usages.missing_blocks, "block")
        );
        return Err(Failure::new(Exit::Unavailable, message));
    }
    Ok(())
}

fn row_json(row: &Usage, is_of_version: bool) -> Value {
    let mut object: Value = json!({
        "bytes": row.bytes,
        "stored_bytes": row.stored_bytes,
        "frees_bytes": row.unique_bytes,
    });
    if let Some(version) = row.version.as_ref().filter(|_| is_of_version) {
        object["version"] = label(version);
    }
    with_text(
        object,
        "name",
        row.version.as_ref().map_or(&*row.title, Version::name),
    )
}

fn row_line(row: &Usage) -> String {
    let slash: &str = if row.is_directory && row.version.is_none() {
        "/"
    } else {
        ""
    };
    columns(
        [row.bytes, row.stored_bytes, row.unique_bytes].map(size),
        &(shown(&row.title) + slash),
    )
}

fn columns([bytes, stored, frees]: [String; 3], name: &str) -> String {
    format!("{bytes:>11}  {stored:>11}  {frees:>11}  {name}")
}
