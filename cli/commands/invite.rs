//! `dhtfs invite`.

use std::time::Duration;

use dhtfs_certs::Role;
use serde_json::json;

use crate::context::Context;
use crate::failure::Failure;
use crate::units::parse_duration;
use dhtfs_home::Lock;
use dhtfs_node::is_on_loopback;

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
}

pub fn run(args: Args, context: &Context) -> Result<(), Failure> {
    let home = &context.home;
    let output = context.output;
    if args.expires.is_zero() {
        return Err(Failure::usage("--expires must be above zero"));
    }
    for _ in 0..START_TIMEOUT.div_duration_f32(POLL_INTERVAL) as u32 {
        if home.is_locked(Lock::Serving)? || !home.is_locked(Lock::Daemon)? {
            break;
        }
        std::thread::sleep(POLL_INTERVAL);
    }
    let keyring = home.keyring();
    let authority = home.authority("invite")?;
    let run = home.running_daemon()?.ok_or_else(|| {
        Failure::other("a ticket needs this home's node to answer it; start `dhtfs node` first")
    })?;
    let role = if args.client {
        Role::Client
    } else {
        Role::Node
    };
    let ticket = dhtfs_node::invite(
        &keyring,
        &authority,
        &run.member,
        role,
        args.uses,
        args.expires,
    )?;
    if is_on_loopback(&run.member) {
        output.note("the node listens on loopback, so the ticket works on this machine only");
    }
    output.result(&json!({ "ticket": ticket.to_string() }), &ticket)
}
