//! Having a home's running node hand over its blocks and leave the ring.

use std::sync::Arc;
use std::time::Duration;

use dhtfs_certs::file::FileError;
use dhtfs_chord::{Member, MemberState, NodeId};
use dhtfs_home::{Home, HomeError, LastRun, Lock};
use dhtfs_rpc::{
    CallError, Dialer, DiskFault, EndpointError, FaultKind, Loss, LossCause, Network, Refusal,
    Request, Response, StateError,
};
use futures::future::join_all;
use tokio::time::sleep;

const POLL_INTERVAL: Duration = Duration::from_millis(200);

/// A node that has left.
pub struct Departed {
    /// How many nodes the ring is left with, up or not.
    pub remaining_nodes: usize,
    /// Whether the ring has recorded a possible loss, or after a forced departure cannot say.
    pub may_have_lost: bool,
}

/// A node did not leave.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "each variant's message is its description")]
pub enum DepartureError {
    #[error(
        "this home's node is not running; start `dhtfs node`, then leave, or if it cannot start, \
         `dhtfs retire` it on another node's home"
    )]
    NotRunning,
    #[error(
        "the node cannot hand over its blocks, since {fault}; stop it, and run `dhtfs retire \
         {node:.8}` on another node's home"
    )]
    Unreadable { node: NodeId, fault: DiskFault },
    #[error(transparent)]
    Call(#[from] CallError),
    #[error(transparent)]
    Home(#[from] HomeError),
    #[error(transparent)]
    File(#[from] FileError),
    #[error(transparent)]
    State(#[from] StateError),
    #[error(transparent)]
    Endpoint(#[from] EndpointError),
}

struct Departure<'a> {
    home: &'a Home,
    dialer: Dialer,
    node: Arc<Member>,
    is_forced: bool,
}

/// Whether the node of `home` has left and stopped.
pub fn has_finished_leaving(home: &Home) -> Result<bool, HomeError> {
    Ok(home.has_left()? && !home.is_locked(Lock::Daemon)?)
}

/// Has the daemon of `home` leave, and waits until it has stopped. `is_forced` lets it go even if
/// the others cannot take everything. `report` is told how many blocks and records remain.
pub async fn leave(
    home: &Home,
    is_forced: bool,
    report: &dyn Fn(u64),
) -> Result<Departed, DepartureError> {
    let run: LastRun = home.running_daemon()?.ok_or(DepartureError::NotRunning)?;
    let departure: Departure = Departure {
        home,
        dialer: Dialer::new(&home.credentials()?)?,
        node: run.local_member(),
        is_forced,
    };
    departure.check_disk().await?;
    let targets: Vec<Arc<Member>> = departure.handoff_targets().await;
    departure.drain_node(report).await?;
    Ok(Departed {
        remaining_nodes: targets.len(),
        may_have_lost: departure
            .has_recorded_loss(&targets)
            .await
            .unwrap_or(is_forced),
    })
}

impl Departure<'_> {
    async fn ask(&self, node: &Arc<Member>, request: Request) -> Result<Response, CallError> {
        let reply = self.dialer.call(Arc::clone(node), request, Vec::new());
        Ok(reply.await?.response)
    }

    /// A read-only disk can be handed over, but not one that cannot be read.
    async fn check_disk(&self) -> Result<(), DepartureError> {
        if !self.is_forced
            && let Ok(Response::Health(health)) = self.ask(&self.node, Request::Health).await
            && let Some(fault) = health.fault.filter(|it| it.kind != FaultKind::ReadOnly)
        {
            return Err(DepartureError::Unreadable {
                node: self.node.id,
                fault,
            });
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

    async fn drain_node(&self, report: &dyn Fn(u64)) -> Result<(), DepartureError> {
        let home = self.home;
        let request = if self.is_forced {
            Request::ForceLeave
        } else {
            Request::Leave
        };
        loop {
            match self.ask(&self.node, request.clone()).await {
                Ok(Response::Leaving { remaining: 0 }) => break,
                Ok(Response::Leaving { remaining }) => report(remaining),
                Ok(_) => return Err(CallError::Malformed.into()),
                Err(error @ (CallError::OldNode | CallError::Refused(Refusal::NoHeirs))) => {
                    return Err(error.into());
                }
                // A node that is stopping closes its port before it writes down why.
                Err(_) if home.is_locked(Lock::Daemon)? && !home.is_locked(Lock::Serving)? => {}
                Err(_) if home.has_left()? => break,
                Err(error) => return Err(error.into()),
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

    /// Whether any of `targets` has heard of a loss from the node. `None` if none can tell.
    async fn has_recorded_loss(&self, targets: &[Arc<Member>]) -> Option<bool> {
        let asks = targets.iter().map(|it| self.ask(it, Request::Health));
        let is_its_loss = |loss: &Loss| {
            !loss.is_closed && (loss.node, loss.cause) == (self.node.id, LossCause::Left)
        };
        let answers = join_all(asks).await.into_iter().filter_map(|it| match it {
            Ok(Response::Health(health)) => Some(health.losses.iter().any(is_its_loss)),
            _ => None,
        });
        answers.max()
    }
}
