//! `dhtfs leave`.

use std::time::Duration;

use dhtfs_chord::Standing;
use dhtfs_rpc::{CallError, Dialer, Network, Request, Response};
use indicatif::ProgressBar;
use serde_json::json;
use tokio::time::sleep;

use crate::context::Context;
use crate::embedded::locally;
use crate::failure::Failure;
use crate::home::{Home, Lock};

const GLANCE: Duration = Duration::from_millis(200);

/// Have this home's running node hand over its blocks and exit
///
/// The home stays a member and can still store and fetch. `dhtfs node` brings its node back.
#[derive(clap::Args)]
pub struct Args {}

pub fn run(_: Args, context: &Context) -> Result<(), Failure> {
    let home = &context.home;
    let credentials = home.credentials()?;
    if !has_left(home)? || home.is_locked(Lock::Daemon)? {
        let bar = if context.output.shows_progress() {
            ProgressBar::no_length()
        } else {
            ProgressBar::hidden()
        };
        let left = context.runtime.block_on(async {
            let dialer = Dialer::new(&credentials)?;
            see_off(home, &dialer, &bar).await
        });
        bar.finish_and_clear();
        left?;
    }
    let text = "the node has handed over its blocks and left the ring";
    context
        .output
        .result(&json!({ "left": credentials.id().to_string() }), text)
}

async fn see_off(home: &Home, dialer: &Dialer, bar: &ProgressBar) -> Result<(), Failure> {
    let not_running =
        || Failure::other("this home's node is not running; start `dhtfs node`, then leave");
    let node = locally(&home.running_daemon()?.ok_or_else(not_running)?);
    loop {
        let reply = dialer.call(node.clone(), Request::Leave, Vec::new()).await;
        match reply.map(|reply| reply.response) {
            Ok(Response::Leaving { remaining: 0 }) => break,
            Ok(Response::Leaving { remaining }) => {
                let total = bar.length().unwrap_or(0).max(remaining);
                bar.set_length(total);
                bar.set_position(total - remaining);
            }
            Ok(_) => return Err(Failure::of_call("leave", CallError::Malformed)),
            // A node that is stopping closes its port before it writes down why.
            Err(_) if home.is_locked(Lock::Daemon)? && !home.is_locked(Lock::Serving)? => {}
            Err(_) if has_left(home)? => break,
            Err(error) => return Err(Failure::of_call("leave", error)),
        }
        sleep(GLANCE).await;
    }
    while home.is_locked(Lock::Daemon)?
        && home
            .last_run()?
            .is_some_and(|run| run.member.standing != Standing::Active)
    {
        sleep(GLANCE).await;
    }
    Ok(())
}

fn has_left(home: &Home) -> Result<bool, Failure> {
    Ok((home.last_run()?).is_some_and(|run| run.member.standing == Standing::Left))
}
