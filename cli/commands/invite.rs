//! `dhtfs invite`.

use std::time::Duration;

use dhtfs_certs::{Authority, MemberId, Role, TicketReply};
use dhtfs_chord::Member;
use dhtfs_rpc::{Relay, is_on_loopback};
use serde_json::json;

use crate::context::Context;
use crate::failure::{Exit, Failure};
use crate::units::parse_duration;
use dhtfs_home::Lock;
use dhtfs_node::{accept_reply, current_record, is_public};

/// How long to wait for a `dhtfs node` that was started a moment ago.
const START_TIMEOUT: Duration = Duration::from_secs(8);
const POLL_INTERVAL: Duration = Duration::from_millis(20);

/// Print a ticket with which another machine joins this ring
///
/// Run it on the home that founded the ring, while its node runs.
#[derive(clap::Args)]
pub struct Args {
    /// How many homes may join with it
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..=10_000))]
    uses: u32,
    /// How long it is good for
    #[arg(long, value_name = "DURATION", default_value = "24h", value_parser = parse_duration)]
    expires: Duration,
    /// Let its holder store and fetch files, but not run a node
    #[arg(long)]
    client: bool,
    /// Call a machine that has a ticket but cannot reach this one, with the reply that it printed
    #[arg(long, value_name = "REPLY", num_args = 1.., conflicts_with_all = ["uses", "expires", "client"])]
    accept: Vec<String>,
}

pub fn run(args: Args, context: &Context) -> Result<(), Failure> {
    let home = &context.home;
    let output = context.output;
    if args.expires.is_zero() {
        return Err(Failure::usage("--expires must be above zero"));
    }
    // A reply that was wrapped on its way here arrives as several words.
    let reply: Option<TicketReply> = (!args.accept.is_empty())
        .then(|| args.accept.join(" ").parse())
        .transpose()
        .map_err(Failure::usage)?;
    for _ in 0..START_TIMEOUT.div_duration_f32(POLL_INTERVAL) as u32 {
        if home.is_locked(Lock::Serving)? || !home.is_locked(Lock::Daemon)? {
            break;
        }
        std::thread::sleep(POLL_INTERVAL);
    }
    let keyring = home.keyring();
    let authority: Authority = context.authority("invite")?;
    let run = home.running_daemon()?.ok_or_else(|| {
        Failure::other("a ticket needs this home's node to answer it; start `dhtfs node` first")
    })?;
    if let Some(reply) = reply {
        let member: MemberId = context.runtime.block_on(accept_reply(home, &run, &reply))?;
        return output.result(
            &json!({ "joined": member.to_string() }),
            format!("{member} has joined"),
        );
    }
    let is_offline: bool =
        run.settings.listen.ip().is_unspecified() && run.settings.advertise.is_empty();
    let node: Member = context.runtime.block_on(current_record(home, run));
    if is_offline && is_on_loopback(&node) {
        return Err(Failure::new(
            Exit::Unavailable,
            "this machine has no network, so no other could use a ticket; try again once it has, or for a ring on this machine alone run `dhtfs node --listen 127.0.0.1`",
        ));
    }
    let role = if args.client {
        Role::Client
    } else {
        Role::Node
    };
    let ticket = dhtfs_node::invite(&keyring, &authority, &node, role, args.uses, args.expires)?;
    if is_on_loopback(&node) {
        output.note("the node listens on loopback, so the ticket works on this machine only");
    } else if !node.addresses.iter().any(is_public) && Relay::among(&node.addresses).is_empty() {
        output.note("no member can be reached from outside just now, so from another house the ticket works only for a machine that can be, or if both have IPv6, or a dynamic DNS name in --advertise; `dhtfs node --map-port` may change that");
    }
    output.result(&json!({ "ticket": ticket.to_string() }), &ticket)
}
