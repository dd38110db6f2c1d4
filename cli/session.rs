//! A command's connection to its home's ring.

use std::sync::Arc;

use dhtfs_certs::Credentials;
use dhtfs_chord::{Member, Standing};
use dhtfs_client::Ring;
use dhtfs_rpc::{CallError, Dialer, Network, Request, Response, load_state, node_id, save_state};
use tokio::runtime::Handle;

use crate::context::Context;
use crate::embedded::Embedded;
use crate::failure::Failure;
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
        let peers: Vec<Member> = load_state(&home.paths().peers)?.unwrap_or_default();
        let mut line = Line {
            runtime: runtime.clone(),
            dialer: runtime.block_on(async { Dialer::new(&credentials) })?,
            embedded: None,
        };
        let mut seeds = peers.clone();
        seeds.retain(|peer| peer.standing != Standing::Left);
        if has_node(home, &credentials, &peers)? {
            let start = Embedded::start(home.clone(), credentials.clone(), line.dialer.clone());
            let embedded = line.embedded.insert(runtime.block_on(start)?);
            let own = runtime.block_on(embedded.member())?;
            seeds.retain(|seed| seed.id != own.id);
            seeds.insert(0, own);
        }
        let copies = credentials.copies().into();
        let ring = Ring::connect(line.network(), runtime.clone(), seeds, copies)?;
        let output = context.output;
        ring.on_warning(move |warning| output.warn(warning));
        if line.embedded.is_none() && ring.members() != peers {
            // The old list has just worked, so a home that cannot be written is no obstacle.
            let _ = save_state(&home.paths().peers, &ring.members());
        }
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
            let call = async {
                self.line
                    .network()
                    .call(Arc::new(member), request.clone(), Vec::new())
                    .await
            };
            match self.line.runtime.block_on(call) {
                Ok(reply) => return Ok(reply.response),
                Err(refused @ CallError::Refused(_)) => return Err(refused),
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }
}

/// Whether the home has a node: one that has run and not left, or a new ring's first.
fn has_node(home: &Home, credentials: &Credentials, peers: &[Member]) -> Result<bool, Failure> {
    let has_left = |last: dhtfs_node::LastRun| last.member.standing == Standing::Left;
    if !credentials.role().is_node() || home.last_run()?.is_some_and(has_left) {
        return Ok(false);
    }
    let is_alone = peers
        .iter()
        .all(|peer| peer.id == node_id(credentials.id()));
    Ok(home.paths().store.exists() || (is_alone && home.keyring().authority()?.is_some()))
}

impl Line {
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
