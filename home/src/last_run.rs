//! The record of how a home's node last ran, by which commands find it and start it again.

use std::net::SocketAddr;
use std::sync::Arc;

use dhtfs_chord::{Address, Member, MemberState, NodeId, Retirement};
use dhtfs_rpc::is_relay_only;
use serde::{Deserialize, Serialize};

use crate::Settings;

/// What to do when the address to listen on cannot be had.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Port {
    /// Fail. A node that is new to its ring also fails if the others cannot reach it.
    Required,
    /// Take another port, or else loopback.
    Any,
}

/// How a home's node last ran, or is running.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LastRun {
    /// Its own record.
    pub member: Member,
    /// Where its own machine reaches it.
    pub local: SocketAddr,
    /// The settings that it was given.
    pub settings: Settings,
    /// [`Port::Required`] once it has ever run as `dhtfs node`, which then keeps its `listen`.
    pub port: Port,
    /// The nodes that it knew to be retired.
    pub retired: Vec<Retirement>,
}

impl LastRun {
    /// Whether it knew that `node` was retired.
    pub fn has_retired(&self, node: NodeId) -> bool {
        self.retired.iter().any(|retired| retired.node() == node)
    }

    /// Whether the ring may count on blocks in its store.
    pub fn may_have_stored(&self) -> bool {
        self.member.standing != MemberState::Left && !is_relay_only(&self.member)
    }

    /// The node at the address that works on its own machine, whatever it tells others.
    pub fn local_member(&self) -> Arc<Member> {
        Arc::new(Member {
            addresses: vec![Address::Ip(self.local)],
            ..self.member.clone()
        })
    }
}
