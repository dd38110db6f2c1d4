//! Finding a ring from what a home has saved of it, and keeping that current.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use dhtfs_certs::{Credentials, Keyring, Revocation};
use dhtfs_chord::{Member, MemberState};
use dhtfs_rpc::{Dialer, Network, Request, Response, StateError, load_state, save_state};
use tokio::runtime::{Builder, Handle, Runtime};

use super::Ring;
use crate::error::{Error, Result};

/// How many nodes a client asks for revocations. More than one, since one may be the revoked.
const INFORMANTS: usize = 2;
/// How long a ring that is dropped waits for its connections to close in good order.
const CLOSE_TIMEOUT: Duration = Duration::from_millis(200);

/// A home's own node, with a network on which it is up.
pub type OwnNode = (Member, Arc<dyn Network>);

/// The threads and the socket of a ring that was given none.
pub(super) struct Connection {
    runtime: Option<Runtime>,
    dialer: Dialer,
}

impl Ring {
    /// Connects as the member that lives in `home`, on threads of its own.
    pub(crate) fn open(home: &Path) -> Result<Self> {
        let credentials = Keyring::new(home.join("keys")).credentials()?;
        let credentials = credentials.ok_or_else(|| Error::NoRing { home: home.into() })?;
        let runtime = Builder::new_multi_thread().enable_all().build();
        let runtime = runtime.map_err(Error::Thread)?;
        let handle = runtime.handle().clone();
        let connection = Connection {
            dialer: runtime.block_on(async { Dialer::new(&credentials) })?,
            runtime: Some(runtime),
        };
        let ring = Self::of_home(home, &credentials, &connection.dialer, handle, None)?;
        Ok(Self {
            _connection: Some(Arc::new(connection)),
            ..ring
        })
    }

    /// Connects through the nodes that `home` knows of, its `own` first.
    pub fn of_home(
        home: &Path,
        credentials: &Credentials,
        dialer: &Dialer,
        runtime: Handle,
        own: Option<OwnNode>,
    ) -> Result<Self> {
        let (peers_path, revoked_path) = (home.join("peers"), home.join("revoked"));
        let peers: Vec<Member> = match load_state(&peers_path) {
            // The home's node knows the others, or says that it does not.
            Err(StateError::Damaged(_)) if own.is_some() => Vec::new(),
            loaded => loaded?.unwrap_or_default(),
        };
        // The nodes have the list too, so a damaged one here is no obstacle.
        let revocations: Option<Vec<Revocation>> = load_state(&revoked_path).unwrap_or_default();
        dialer.revoked().learn(&revocations.unwrap_or_default());

        let mut seeds = peers.clone();
        seeds.retain(|peer| peer.standing != MemberState::Left);
        let copies = credentials.copies().into();
        if let Some((own, network)) = own {
            seeds.retain(|seed| seed.id != own.id);
            seeds.insert(0, own);
            return Self::connect(network, runtime, seeds, copies);
        }
        let ring = Self::connect(Arc::new(dialer.clone()), runtime, seeds, copies)?;
        let members = ring.members();
        // The node of a home keeps these files itself.
        let me = dhtfs_rpc::node_id(credentials.id());
        let is_me = |member: &Member| member.id == me && member.standing != MemberState::Left;
        if !(members.iter().any(is_me) && home.join("store").exists()) {
            if members != peers {
                // The old list has just worked, so a home that cannot be written is no obstacle.
                let _ = save_state(&peers_path, &members);
            }
            for member in members.into_iter().take(INFORMANTS) {
                let heard = hear_of_revocations(dialer.clone(), member, revoked_path.clone());
                ring.runtime.spawn(heard);
            }
        }
        Ok(ring)
    }
}

/// Keeps the list in `path` current, so that a client stops calling a revoked node that goes on
/// running.
async fn hear_of_revocations(dialer: Dialer, member: Member, path: PathBuf) {
    let request = Request::Revocations(Vec::new());
    let reply = dialer.call(Arc::new(member), request, Vec::new()).await;
    let (known, before) = (dialer.revoked(), dialer.revoked().count());
    if let Ok(Response::Revocations(theirs)) = reply.map(|reply| reply.response) {
        known.learn(&theirs);
    }
    if known.count() > before {
        let _ = tokio::task::block_in_place(|| save_state(&path, &known.all()));
    }
}

/// Uses no `block_on`, which would panic if the last owner were an async task.
impl Drop for Connection {
    fn drop(&mut self) {
        let Some(runtime) = self.runtime.take() else {
            return;
        };
        let (dialer, (closed, wait)) = (self.dialer.clone(), crossbeam_channel::bounded(1));
        runtime.spawn(async move {
            dialer.close().await;
            closed.send(())
        });
        let _ = wait.recv_timeout(CLOSE_TIMEOUT);
        runtime.shutdown_background();
    }
}
