//! `dhtfs rm`.

use std::ffi::OsString;

use crate::context::Context;
use crate::failure::Failure;
use crate::output::confirm::confirm_removal;
use crate::output::describe::{shown, version_json};
use crate::output::listing::Listing;
use crate::session::Session;

/// Remove one version, or all the versions of a name
///
/// Their space returns after `dhtfs prune`.
#[derive(clap::Args)]
pub struct Args {
    /// What to remove
    #[arg(required = true, value_name = "NAME[@VERSION]")]
    targets: Vec<OsString>,
    /// Do not ask, even on a terminal
    #[arg(long, short)]
    yes: bool,
}

pub fn run(args: Args, context: &Context) -> Result<(), Failure> {
    let session = Session::open_to_delete(context)?;
    let versions = session.select(&args.targets)?;
    if !args.yes {
        confirm_removal(&versions)?;
    }
    session.remove(&versions)?;
    let mut listing = Listing::new(context.output, "removed");
    let listed = versions.iter().try_for_each(|version| {
        listing.add(
            version_json(version),
            format!("removed {}", shown(version.title())),
        )
    });
    listing.end(listed)?;
    context.output.note("`dhtfs prune` frees the space");
    Ok(())
}
