//! `dhtfs locate`.

use std::ffi::OsString;

use serde_json::json;

use crate::context::Context;
use crate::failure::{Exit, Failure};
use crate::output::describe::{counted, size};
use crate::output::listing::Listing;
use crate::session::Session;

/// Ask the nodes who holds each block of a file or directory, manifests included
#[derive(clap::Args)]
pub struct Args {
    /// A link, NAME or NAME@VERSION, each with an optional /path/inside
    source: OsString,
}

pub fn run(args: Args, context: &Context) -> Result<(), Failure> {
    let (session, selection) = Session::open_at(context, &args.source)?;
    let mut listing = Listing::new(context.output, "blocks");
    let mut missing = 0;
    let located = session.locate(&selection, |held| {
        missing += u64::from(held.nodes.is_empty());
        let id = held.id.to_string();
        let bytes = held.bytes.unwrap_or(0);
        let holders: Vec<String> = held.nodes.iter().map(ToString::to_string).collect();
        let short: String = holders.iter().map(|node| format!(" {node:.8}")).collect();
        let line = format!("{id}  {:>11} {short}", size(bytes.into()));
        listing.add(
            json!({ "id": id, "bytes": bytes, "holders": holders }),
            line,
        )
    });
    for node in listing.end(located)? {
        context
            .output
            .warn(format!("node {node:.8} did not answer"));
    }
    match missing {
        0 => Ok(()),
        _ => Err(Failure::new(
            Exit::Unavailable,
            format!("no node that answers holds {}", counted(missing, "block")),
        )),
    }
}
