//! `dhtfs leave`.

use std::sync::Arc;
use std::time::Duration;

use dhtfs_certs::Credentials;
use dhtfs_chord::{Member, MemberState};
use dhtfs_rpc::{CallError, Dialer, FaultKind, LossCause, Network, Refusal, Request, Response};
use indicatif::ProgressBar;
use serde_json::json;
use tokio::time::sleep;

use crate::context::Context;
use crate::embedded::locally;
use crate::failure::{Exit, Failure};
use crate::home::{Home, Lock};
use crate::output::describe::counted;

const POLL_INTERVAL: Duration = Duration::from_millis(200);

/// Have this home's running node hand over its blocks and exit
///
/// The home stays a member and can still store and fetch. `dhtfs node` brings its node back.
#[derive(clap::Args)]
pub struct Args {
    /// Leave even if the other nodes cannot take everything, and give up what is only here
    #[arg(long)]
    force: bool,
}

/// This home's running node, on its way out.
struct Departure<'a> {
    home: &'a Home,
    dialer: Dialer,
    node: Arc<Member>,
    is_forced: bool,
}

pub fn run(args: Args, context: &Context) -> Result<(), Failure> {
    let (home, output) = (&context.home, context.output);
    let credentials = home.credentials()?;
    let mut document = json!({ "left": credentials.id().to_string() });
    let mut text = "the node has handed over its blocks and left the ring";
    if !has_left(home)? || home.is_locked(Lock::Daemon)? {
        let bar = if output.shows_progress() {
            ProgressBar::no_length()
        } else {
            ProgressBar::hidden()
        };
        let left = context.runtime.block_on(async {
            let departure = Departure::new(home, &credentials, args.force)?;
            departure.check_disk().await?;
            let handoff_targets = departure.handoff_targets().await;
            departure.drain_node(&bar).await?;
            let may_lose = args.force && departure.has_given_up_data(&handoff_targets).await;
            Ok::<_, Failure>((handoff_targets.len(), may_lose))
        });
        bar.finish_and_clear();
        let (handoff_targets, may_lose) = left?;
        let wanted = usize::from(credentials.copies());
        if handoff_targets < wanted {
            output.warn(format!(
                "the ring is left with {}, so it now keeps {handoff_targets} of {wanted} copies; add a node \
                 with `dhtfs invite`",
                counted(handoff_targets as u64, "node")
            ));
        }
        if may_lose {
            output.warn(
                "what no other node took is now out of reach; it is still in this home's store, \
                 and `dhtfs node` brings it back",
            );
        }
        if args.force {
            text = "the node has handed over what it could and left the ring";
        }
        document["copies"] = handoff_targets.min(wanted).into();
        document["possible_loss"] = may_lose.into();
    }
    output.result(&document, text)
}

impl<'a> Departure<'a> {
    fn new(home: &'a Home, credentials: &Credentials, is_forced: bool) -> Result<Self, Failure> {
        let not_running = || {
            Failure::other(
                "this home's node is not running; start `dhtfs node`, then leave, or if it cannot \
                 start, `dhtfs retire` it on another node's home",
            )
        };
        Ok(Self {
            home,
            node: locally(&home.running_daemon()?.ok_or_else(not_running)?),
            dialer: Dialer::new(credentials)?,
            is_forced,
        })
    }

    async fn ask(&self, node: &Arc<Member>, request: Request) -> Result<Response, CallError> {
        let reply = self.dialer.call(Arc::clone(node), request, Vec::new());
        Ok(reply.await?.response)
    }

    /// A read-only disk can be handed over, but not one that cannot be read.
    async fn check_disk(&self) -> Result<(), Failure> {
        if !self.is_forced
            && let Ok(Response::Health(health)) = self.ask(&self.node, Request::Health).await
            && let Some(fault) = health.fault.filter(|it| it.kind != FaultKind::ReadOnly)
        {
            let message = format!(
                "the node cannot hand over its blocks, since {fault}; stop it, and run `dhtfs \
                 retire {:.8}` on another node's home",
                self.node.id
            );
            return Err(Failure::new(Exit::TooFewCopies, message));
        }
        Ok(())
    }

    /// The nodes that the ring is left with, up or not.
    async fn handoff_targets(&self) -> Vec<Arc<Member>> {
        let members = match self.ask(&self.node, Request::Members).await {
            Ok(Response::Members(members)) => members,
            _ => self.home.peers().unwrap_or_default(),
        };
        let stays = |it: &Member| it.id != self.node.id && it.standing == MemberState::Active;
        members.into_iter().filter(stays).map(Arc::new).collect()
    }

    async fn drain_node(&self, bar: &ProgressBar) -> Result<(), Failure> {
        let home = self.home;
        let request = if self.is_forced {
            Request::ForceLeave
        } else {
            Request::Leave
        };
        loop {
            match self.ask(&self.node, request.clone()).await {
                Ok(Response::Leaving { remaining: 0 }) => break,
                Ok(Response::Leaving { remaining }) => {
                    let total = bar.length().unwrap_or(0).max(remaining);
                    bar.set_length(total);
                    bar.set_position(total - remaining);
                }
                Ok(_) => return Err(Failure::of_call("leave", CallError::Malformed)),
                Err(error @ (CallError::OldNode | CallError::Refused(Refusal::NoHeirs))) => {
                    return Err(Failure::of_call("leave", error));
                }
                // A node that is stopping closes its port before it writes down why.
                Err(_) if home.is_locked(Lock::Daemon)? && !home.is_locked(Lock::Serving)? => {}
                Err(_) if has_left(home)? => break,
                Err(error) => return Err(Failure::of_call("leave", error)),
            }
            sleep(POLL_INTERVAL).await;
        }
        // A service manager may start the node again before the lock is seen to be free.
        let has_restarted =
            |me: &Member| me.standing == MemberState::Active && me.version > self.node.version;
        while home.is_locked(Lock::Daemon)?
            && home
                .last_run()?
                .is_some_and(|run| !has_restarted(&run.member))
        {
            sleep(POLL_INTERVAL).await;
        }
        Ok(())
    }

    /// Whether the node has recorded a loss, or else left with no other node to say that it has not.
    async fn has_given_up_data(&self, handoff_targets: &[Arc<Member>]) -> bool {
        for target in handoff_targets {
            if let Ok(Response::Health(health)) = self.ask(target, Request::Health).await {
                let mut open = health.losses.iter().filter(|loss| !loss.is_closed);
                return open.any(|loss| (loss.node, loss.cause) == (self.node.id, LossCause::Left));
            }
        }
        true
    }
}

fn has_left(home: &Home) -> Result<bool, Failure> {
    Ok((home.last_run()?).is_some_and(|run| run.member.standing == MemberState::Left))
}
