//! The client's whole access to the ring: synchronous outside, asynchronous inside.
//!
//! Nothing here knows what a block contains, and nothing a node says is trusted unchecked.

mod admin;
mod download;

mod connect;
mod nodes;
mod pages;
mod peer_stats;
mod records;
#[cfg(test)]
mod tests;
mod throttle;
mod upload;
mod view;

use std::num::NonZeroU64;
use std::sync::Arc;

use dhtfs_chord::{Id, Member, NodeId, Route};
use dhtfs_rpc::{Network, name_of};
use tokio::runtime::Handle;

pub use self::admin::inventory::Held;
pub(crate) use self::admin::inventory::Releasing;
pub use self::admin::status::{NodeStatus, Status, Verdict};
pub use self::download::source::RingSource;
pub use self::records::digest::Digest;
pub(crate) use self::upload::proof::{Claimed, Proof};
pub use self::upload::sink::RingSink;

pub use self::admin::departure::{Departed, DepartureError, has_finished_leaving, leave};
pub use self::admin::membership::members_at;
pub use self::admin::probe::{Probe, Trace};
pub use self::admin::replica_count::ReplicaCount;
pub use self::admin::settings::SettingsAnswers;
pub use self::admin::shares::Share;
pub use connect::{ConnectOptions, OwnNode};
pub use records::Records;

use crate::environment::Runtime;
use crate::error::{Error, Result, RingError};
use crate::prefix::{NoMatch, find_by_prefix};
use nodes::Nodes;

/// A ring as one client sees it. Clones share connections, routes and rate limits.
///
/// Its methods block, so they must not be called from a worker of a tokio runtime.
#[derive(Clone)]
pub struct Ring {
    nodes: Arc<Nodes>,
    runtime: Runtime,
    /// `None` if the caller has supplied the network.
    connection: Option<Arc<connect::Connection>>,
}

impl Ring {
    /// Learns the members from the first of `seeds` that answers. `runtime` must have worker
    /// threads, and `copies` holds until a node tells of a changed setting.
    pub fn connect(
        network: Arc<dyn Network>,
        runtime: Handle,
        seeds: Vec<Member>,
        copies: usize,
    ) -> Result<Self> {
        let runtime = Runtime::new(runtime);
        let nodes = runtime.block_on(Nodes::connect(network, seeds, copies.max(1)))?;
        Ok(Self {
            nodes: Arc::new(nodes),
            runtime,
            connection: None,
        })
    }

    /// How many copies of each block the ring keeps.
    pub fn copies(&self) -> usize {
        self.nodes.copies()
    }

    /// The copies below which an upload fails: a majority of [`copies`](Self::copies), or of the
    /// members, down ones included, if there are fewer.
    pub(crate) fn default_min_copies(&self) -> usize {
        self.copies().min(self.nodes.view().active()) / 2 + 1
    }

    /// Every known member, down ones too, in order of id.
    pub fn members(&self) -> Vec<Member> {
        let members = self.nodes.view().everyone();
        members.into_iter().map(Arc::unwrap_or_clone).collect()
    }

    /// How many members store blocks, or are handing them over.
    pub(crate) fn storing_nodes(&self) -> usize {
        self.nodes.view().len()
    }

    /// The member that is called `name`, if any is. It fails if several are, or if `name` is also the
    /// start of another's id.
    pub fn find_by_name(&self, name: &str) -> Result<Option<NodeId>> {
        let members: Vec<Member> = self.members();
        let named = members
            .iter()
            .filter(|it| name_of(it).as_deref() == Some(name.trim()));
        let named: Vec<NodeId> = named.map(|member| member.id).collect();
        let by_id: Option<NodeId> = find_by_prefix(members.iter().map(|it| it.id), name).ok();
        match named[..] {
            [] => Ok(None),
            [only] if by_id.is_none_or(|id| id == only) => Ok(Some(only)),
            _ => Err(RingError::AmbiguousNode {
                prefix: name.to_owned(),
            }
            .into()),
        }
    }

    /// The one member that is called `prefix`, or whose id starts with it.
    pub fn find_node(&self, prefix: &str) -> Result<NodeId> {
        if let Some(node) = self.find_by_name(prefix)? {
            return Ok(node);
        }
        let ids = self.members().into_iter().map(|member| member.id);
        find_by_prefix(ids, prefix).map_err(|cause| {
            let prefix: String = prefix.to_owned();
            match cause {
                NoMatch::Unknown => RingError::NoSuchNode { prefix }.into(),
                NoMatch::Ambiguous => RingError::AmbiguousNode { prefix }.into(),
            }
        })
    }

    /// Asks the ring for the route of `key`, whatever is cached.
    pub fn lookup(&self, key: Id) -> Result<Route> {
        Ok(self.runtime.block_on(self.nodes.lookup(key))?)
    }

    /// Limits the average rate at which block bytes are sent.
    pub fn limit_upload(&self, bytes_per_second: Option<NonZeroU64>) {
        self.nodes.upload.set(bytes_per_second);
    }

    /// Limits the average rate at which block bytes are fetched.
    pub fn limit_download(&self, bytes_per_second: Option<NonZeroU64>) {
        self.nodes.download.set(bytes_per_second);
    }

    /// Has `warn` told of problems that stop nothing, such as a bad copy that is skipped. It must
    /// not block.
    pub fn on_warning(&self, warn: impl Fn(&Error) + Send + Sync + 'static) {
        *self.nodes.warn.lock() = Arc::new(warn);
    }

    pub(crate) fn warn(&self, problem: &Error) {
        self.nodes.warn(problem);
    }
}
