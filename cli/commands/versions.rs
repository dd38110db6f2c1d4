//! `dhtfs versions`.

use std::ffi::OsString;
use std::time::Duration;

use serde_json::Value;

use crate::context::Context;
use crate::failure::Failure;
use crate::output::describe::{size, version_json, version_line_with};
use crate::output::listing::Listing;
use crate::session::Session;

/// A listing must not take long. The next one goes on from where this one stopped.
const ADDED_TIMEOUT: Duration = Duration::from_secs(2);

/// List the versions of one name or of each, oldest first
///
/// After its size, each shows how much data it added to the one before.
#[derive(clap::Args)]
pub struct Args {
    /// Only this name
    name: Option<OsString>,
    /// Work out what every version added, however long that takes
    #[arg(long)]
    added: bool,
}

pub fn run(args: Args, context: &Context) -> Result<(), Failure> {
    let (session, versions) = Session::versions_in(context, args.name.as_deref())?;
    let timeout: Option<Duration> = (!args.added).then_some(ADDED_TIMEOUT);
    let added: Vec<Option<u64>> = session
        .map(|it| it.added_bytes(&versions, timeout))
        .unwrap_or_default();
    let mut listing = Listing::new(context.output, "versions");
    let listed = versions
        .iter()
        .zip(&added)
        .try_for_each(|(version, added)| {
            let mut object: Value = version_json(version);
            object["added_bytes"] = (*added).into();
            let added: String = added.map_or("?".to_owned(), |bytes| format!("+{}", size(bytes)));
            listing.add(
                object,
                version_line_with(version, &format!("  {added:>12}")),
            )
        });
    listing.end(listed)?;
    if added.contains(&None) {
        context.output.note(if args.added {
            "what has a ? cannot be read in full; `dhtfs check` says why"
        } else {
            "what has a ? was not worked out; --added waits for it"
        });
    }
    Ok(())
}
