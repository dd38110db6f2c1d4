//! `dhtfs join`.

use std::fs::File;

use dhtfs_certs::{Credentials, Ticket, TicketReply};
use dhtfs_chord::{Address, Member};
use dhtfs_client::internal::members_at;
use dhtfs_home::{Home, Lock};
use dhtfs_node::{LastRun, Rendezvous, Settings, introduce, join_or_reply, parse_address};
use dhtfs_rpc::Dialer;
use serde_json::json;

use super::node::defaults;
use crate::config::{Config, Flags};
use crate::context::Context;
use crate::failure::Failure;
use crate::output::Output;

/// Make this home a member of a ring, without starting a node
#[derive(clap::Args)]
pub struct Args {
    /// A ticket from `dhtfs invite`
    #[arg(required_unless_present = "peer")]
    ticket: Vec<String>,
    /// Find the ring again, which this home is in, at the address of a running node
    #[arg(long, value_name = "ADDR", conflicts_with = "ticket", value_parser = |text: &str| parse_address(text, Settings::DEFAULT_PORT))]
    peer: Option<Address>,
}

pub fn run(args: Args, context: &Context) -> Result<(), Failure> {
    if let Some(peer) = args.peer {
        return find_ring(peer, context);
    }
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

fn find_ring(peer: Address, context: &Context) -> Result<(), Failure> {
    let home: &Home = &context.home;
    let credentials: Credentials = home.credentials()?;
    let store: Option<File> = home.try_lock(Lock::Store)?;
    let run: Option<LastRun> = home.running_daemon()?;
    if store.is_none() && run.is_none() {
        return Err(Failure::other(
            "this home's node is starting, or runs inside another command; try again after that",
        ));
    }
    let members: Vec<Member> = list_members(&peer, &credentials, context)?;
    context
        .runtime
        .block_on(introduce(home, run.as_ref(), peer.clone(), members))?;
    let id: String = credentials.id().to_string();
    context.output.result(
        &json!({ "node": id, "peer": peer.to_string() }),
        format!("found the ring at {peer}; `dhtfs status` should list its nodes within a minute"),
    )
}

/// The members that the node at `peer` knows.
pub fn list_members(
    peer: &Address,
    credentials: &Credentials,
    context: &Context,
) -> Result<Vec<Member>, Failure> {
    let dialer: Dialer = context
        .runtime
        .block_on(async { Dialer::new(credentials) })?;
    let members = context.runtime.block_on(members_at(peer.clone(), dialer));
    members.map_err(|error| Failure::of_call(&format!("list the members at {peer}"), error))
}

/// Tells the user what to send to the issuer of a ticket, whose node cannot be reached.
pub fn show_reply(output: Output, reply: &TicketReply) {
    output.warn(format!("the node that made the ticket cannot be reached from here, so it has to call first; this waits for up to an hour while its owner runs: dhtfs invite --accept {reply}"));
}
