//! A command's connection to its home's ring.

use std::sync::Arc;

use dhtfs_certs::{Credentials, MemberId};
use dhtfs_chord::{Member, MemberState};
use dhtfs_client::internal::{OwnNode, Ring};
use dhtfs_client::{Error, RingError};
use dhtfs_rpc::{CallError, Dialer, Network, Refusal, Request, Response, node_id};
use futures::future::join_all;
use rustix::fs::{Access, access};
use rustix::io::Errno;
use tokio::runtime::Handle;

use crate::context::Context;
use crate::embedded::Embedded;
use crate::failure::{Exit, Failure};
use crate::home::{DEFAULT_COPIES, Home};

pub struct Session {
    ring: Ring,
    credentials: Credentials,
    line: Line,
}

/// The way to the nodes, which is closed in good order when dropped.
struct Line {
    runtime: Handle,
    dialer: Dialer,
    embedded: Option<Embedded>,
}

impl Session {
    /// Connects a home that is in a ring.
    pub fn open(context: &Context) -> Result<Self, Failure> {
        Self::connect(context, context.home.credentials()?)
    }

    /// Connects a home, making it a ring of one if it is in none.
    pub fn open_or_found(context: &Context) -> Result<Self, Failure> {
        Self::connect(context, context.home.credentials_or_found(DEFAULT_COPIES)?)
    }

    fn connect(context: &Context, credentials: Credentials) -> Result<Self, Failure> {
        let (home, runtime) = (&context.home, context.runtime.handle());
        let mut line = Line {
            runtime: runtime.clone(),
            dialer: runtime.block_on(async { Dialer::new(&credentials) })?,
            embedded: None,
        };
        let me = node_id(credentials.id());
        let peers = home.peers();
        let mut own: Option<OwnNode> = None;
        if has_node(home, &credentials, peers.as_deref().ok())? {
            let is_other = |peer: &Member| peer.id != me && peer.standing != MemberState::Left;
            let has_others = peers.as_ref().is_ok_and(|peers| peers.iter().any(is_other));
            let start = Embedded::start(home.clone(), credentials.clone(), line.dialer.clone());
            match runtime.block_on(start) {
                Ok(embedded) => {
                    let embedded = line.embedded.insert(embedded);
                    own = Some((runtime.block_on(embedded.member())?, line.network()));
                }
                // Trouble with this machine's disk need not keep the user from the other nodes.
                Err(failure) if failure.exit == Exit::Other && has_others => {
                    let cause = failure.message;
                    (context.output).warn(format!("going on without this home's node: {cause}"));
                }
                Err(failure) => return Err(with_way_out(failure, home)),
            }
        }
        let ring = Ring::of_home(
            home.root(),
            &credentials,
            &line.dialer,
            runtime.clone(),
            own,
        );
        let ring = ring.map_err(|error| match error {
            Error::Ring(RingError::Unreachable {
                cause: CallError::Refused(Refusal::Lost),
                ..
            }) => lost_ring(home, line.embedded.is_some()),
            error => error.into(),
        })?;
        let output = context.output;
        ring.on_warning(move |warning| output.warn(warning));
        Ok(Self {
            ring,
            credentials,
            line,
        })
    }

    pub fn ring(&self) -> &Ring {
        &self.ring
    }

    pub fn credentials(&self) -> &Credentials {
        &self.credentials
    }

    /// Sends `request` to `members` in turn until one answers.
    pub fn ask(&self, members: Vec<Member>, request: &Request) -> Result<Response, CallError> {
        let mut failure = CallError::Silent;
        for member in members {
            match self.line.runtime.block_on(self.line.call(member, request)) {
                Err(error) if !matches!(error, CallError::Refused(_)) => failure = error,
                answer => return answer,
            }
        }
        Err(failure)
    }

    /// Sends `request` to all of `members` at once.
    pub fn ask_all(
        &self,
        members: Vec<Member>,
        request: &Request,
    ) -> Vec<Result<Response, CallError>> {
        let calls = members.into_iter().map(|m| self.line.call(m, request));
        self.line.runtime.block_on(join_all(calls))
    }

    /// The members that are shut out, as far as the first node that answers knows.
    pub fn revoked(&self) -> Vec<MemberId> {
        let known = self.line.dialer.revoked();
        let answer = self.ask(self.ring.members(), &Request::Revocations(Vec::new()));
        if let Ok(Response::Revocations(revocations)) = answer {
            known.learn(&revocations);
        }
        known.all().iter().map(|revoked| revoked.member).collect()
    }
}

/// Whether the home has a node: one that has run and not left, or a new ring's first. `peers` is
/// `None` if the list is damaged.
fn has_node(
    home: &Home,
    credentials: &Credentials,
    peers: Option<&[Member]>,
) -> Result<bool, Failure> {
    let has_left = |last: dhtfs_node::LastRun| last.member.standing == MemberState::Left;
    if !credentials.role().is_node() || home.last_run()?.is_some_and(has_left) {
        return Ok(false);
    }
    let me = node_id(credentials.id());
    let is_alone = peers.is_some_and(|peers| peers.iter().all(|peer| peer.id == me));
    Ok(home.paths().store.exists() || (is_alone && home.keyring().authority()?.is_some()))
}

/// Adds what to do if the ring's only node failed to start because its disk is read-only.
fn with_way_out(mut failure: Failure, home: &Home) -> Failure {
    if failure.exit == Exit::Other && access(home.root(), Access::WRITE_OK) == Err(Errno::ROFS) {
        failure.message += "; the ring's only node is on a read-only disk, so copy the home to a \
                            writable one with `cp -a` and give the copy to --home";
    }
    failure
}

/// The only node that answers has lost its list of the others.
fn lost_ring(home: &Home, is_own: bool) -> Failure {
    let message = if is_own {
        format!(
            "this home's node cannot find its ring, since {:?} is lost or damaged; leave `dhtfs \
             node` running until another node calls it, or stop it and run `dhtfs join TICKET` \
             with any ticket of the ring or `dhtfs key import FILE --peer ADDR`; if it founded \
             the ring and is its only node, stop it and delete that file",
            home.paths().peers
        )
    } else {
        "the only node that answers cannot find its ring; start another node, or run `dhtfs \
         status` on that node's home"
            .to_owned()
    };
    Failure::new(Exit::Unavailable, message)
}

impl Line {
    async fn call(&self, to: Member, request: &Request) -> Result<Response, CallError> {
        let call = self
            .network()
            .call(Arc::new(to), request.clone(), Vec::new());
        Ok(call.await?.response)
    }

    fn network(&self) -> Arc<dyn Network> {
        match &self.embedded {
            Some(embedded) => Arc::new(embedded.clone()),
            None => Arc::new(self.dialer.clone()),
        }
    }
}

impl Drop for Line {
    fn drop(&mut self) {
        let stop_node = async {
            if let Some(embedded) = &self.embedded {
                embedded.close().await;
            }
        };
        self.runtime
            .block_on(async { tokio::join!(self.dialer.close(), stop_node) });
    }
}
