//! `dhtfs join`.

use dhtfs_certs::{Ticket, TicketReply};
use dhtfs_node::{Rendezvous, Settings, join_or_reply};
use serde_json::json;

use super::node::defaults;
use crate::config::{Config, Flags};
use crate::context::Context;
use crate::failure::Failure;
use crate::output::Output;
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
    // Only a joiner that has to be called needs its node's settings, so a mistake in them can wait.
    let settings: Result<Settings, Failure> =
        Config::read(&Flags::default(), home).and_then(|it| it.node(defaults(home)?));
    let output: Output = context.output;
    let show = |reply: &TicketReply| show_reply(output, reply);
    let rendezvous: Option<Rendezvous> = (settings.as_ref().ok()).map(|settings| Rendezvous {
        settings,
        show: &show,
    });
    let join = join_or_reply(&keyring, &paths, &ticket, store.is_none(), rendezvous);
    let (joined, _) = context.runtime.block_on(join)?;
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

/// Tells the user what to send to the issuer of a ticket, whose node cannot be reached.
pub fn show_reply(output: Output, reply: &TicketReply) {
    output.warn(format!("the node that made the ticket cannot be reached from here, so it has to call first; this waits for up to an hour while its owner runs: dhtfs invite --accept {reply}"));
}
