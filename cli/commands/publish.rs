//! `dhtfs publish`.

use std::ffi::OsString;

use dhtfs_client::internal::check_label;
use dhtfs_client::{Publication, Published};
use serde_json::{Value, json};

use crate::context::Context;
use crate::failure::Failure;
use crate::output::describe::{local_time, shown, size};
use crate::output::listing::Listing;
use crate::output::progress::Bar;
use crate::session::Session;

/// Print a link that follows later publications under the same label
///
/// Whoever has the link can read what it points at, and only you can move it. What it points at
/// is kept, even if its version is removed or its owner is someone else.
#[derive(clap::Args)]
#[command(override_usage = "dhtfs publish LABEL SOURCE\n       \
    dhtfs publish --list\n       \
    dhtfs publish --withdraw LABEL")]
pub struct Args {
    /// Your own name for the link; readers never see it
    #[arg(required_unless_present_any = ["list", "withdraw"])]
    label: Option<String>,
    /// A link, NAME or NAME@VERSION, each with an optional /path/inside
    #[arg(required_unless_present_any = ["list", "withdraw"])]
    source: Option<OsString>,
    /// List your labels with their links
    #[arg(long, conflicts_with_all = ["label", "withdraw"])]
    list: bool,
    /// Have this label's link lead nowhere, and stop keeping what it pointed at
    #[arg(long, value_name = "LABEL", conflicts_with = "label")]
    withdraw: Option<String>,
}

pub fn run(args: Args, context: &Context) -> Result<(), Failure> {
    context.ensure_may_delete()?;
    match (args.label.zip(args.source), args.withdraw) {
        (Some((label, source)), _) => publish(&label, source, context),
        (None, Some(label)) => withdraw(&label, context),
        (None, None) => list(context),
    }
}

fn publish(label: &str, source: OsString, context: &Context) -> Result<(), Failure> {
    let output = context.output;
    check_label(label)?;
    let (session, selection) = Session::open_at(context, &source)?;
    let Published {
        publication,
        copies,
        ..
    } = session.publish(label, &selection, &Bar::new(output, "claiming"))?;
    let number = publication.number;
    let bytes = size(publication.bytes);
    output.note(format!("published {label}, number {number}: {bytes}"));
    let wanted = session.copies();
    if copies < wanted {
        output.warn(format!(
            "{label} has only {copies} of {wanted} copies; see `dhtfs status`"
        ));
    }
    let mut document = publication_json(&publication);
    document["copies"] = copies.into();
    output.result(&document, publication.link)
}

fn withdraw(label: &str, context: &Context) -> Result<(), Failure> {
    check_label(label)?;
    Session::open_for_files(context)?.withdraw(label)?;
    let text = format!("withdrew {}", shown(label));
    context.output.result(&json!({ "withdrawn": label }), text)
}

fn list(context: &Context) -> Result<(), Failure> {
    let publications = match context.home.keyring().credentials()? {
        Some(_) => Session::open_for_files(context)?.publications()?,
        None => Vec::new(),
    };
    let mut listing = Listing::new(context.output, "labels");
    let listed = publications.iter().try_for_each(|it| {
        let time = local_time(it.time);
        let size = size(it.bytes);
        let label = shown(&it.label);
        let line = format!("{time}  {size:>11}  {}  {label}", it.link);
        listing.add(publication_json(it), line)
    });
    Ok(listing.end(listed)?)
}

fn publication_json(publication: &Publication) -> Value {
    json!({
        "label": publication.label,
        "link": publication.link.to_string(),
        "number": publication.number,
        "target": publication.target.to_string(),
        "bytes": publication.bytes,
        "time": publication.time.to_string(),
    })
}
