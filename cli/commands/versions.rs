//! `dhtfs versions`.

use std::ffi::OsString;

use crate::context::Context;
use crate::failure::Failure;
use crate::output::describe::{version_json, version_line};
use crate::output::listing::Listing;
use crate::session::Session;

/// List the versions of one name or of each, oldest first
#[derive(clap::Args)]
pub struct Args {
    /// Only this name
    name: Option<OsString>,
}

pub fn run(args: Args, context: &Context) -> Result<(), Failure> {
    let versions = Session::versions_in(context, args.name.as_deref())?;
    let mut listing = Listing::new(context.output, "versions");
    let add = |version| listing.add(version_json(version), version_line(version));
    let listed = versions.iter().try_for_each(add);
    Ok(listing.end(listed)?)
}
