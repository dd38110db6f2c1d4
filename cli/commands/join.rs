//! `dhtfs join`.

use dhtfs_certs::Ticket;
use serde_json::json;

use crate::context::Context;
use crate::failure::Failure;
use dhtfs_home::Lock;

/// Make this home a member of a ring, without starting a node
#[derive(clap::Args)]
pub struct Args {
    /// A ticket from `dhtfs invite`
    #[arg(required = true)]
    ticket: Vec<String>,
}

pub fn run(args: Args, context: &Context) -> Result<(), Failure> {
    // A ticket that was wrapped on its way here arrives as several words.
    let ticket: Ticket = args.ticket.join(" ").parse()?;
    let home = &context.home;
    let store = home.try_lock(Lock::Store)?;
    let keyring = home.keyring();
    let paths = home.paths();
    let join = dhtfs_node::join(&keyring, &paths, &ticket, store.is_none());
    let joined = context.runtime.block_on(join)?;
    if joined.enrolled && paths.may_hold_data() {
        (context.output).note("run `dhtfs node` to copy this home's files to the other nodes");
    }
    let id = joined.credentials.id().to_string();
    let copies = joined.credentials.copies();
    let state = if joined.enrolled {
        "joined"
    } else {
        "already in"
    };
    context.output.result(
        &json!({ "node": id, "copies": copies }),
        format!("{state} the ring as {id}"),
    )
}
