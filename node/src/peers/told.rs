//! Which members have yet to be told of something that every node must know: the ring's settings,
//! its possible losses or its revocations.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use dhtfs_chord::{Member, NodeId};

use super::Peers;

/// The pause between two rounds of telling.
pub(crate) const ROUND: Duration = Duration::from_millis(500);
const MAX_CALLS_PER_ROUND: usize = 32;

/// For each member, the version of its record and the revision `R` of the news that it was last
/// told. A restart raises the version, so a member that may have lost the news is told again.
#[derive(Default)]
pub(crate) struct Told<R>(BTreeMap<NodeId, (u64, R)>);

impl<R: Copy + PartialEq> Told<R> {
    /// The members to call in this round: others that seem to be up and have not had `revision`.
    pub(crate) fn due(&mut self, peers: &Peers, revision: R) -> Vec<Arc<Member>> {
        let mut members: Vec<Arc<Member>> = peers.chord().members();
        self.0
            .retain(|node, _| members.binary_search_by_key(node, |it| it.id).is_ok());
        members.retain(|member| {
            member.id != peers.id()
                && !peers.chord().is_suspect(member.id)
                && self.0.get(&member.id) != Some(&(member.version, revision))
        });
        members.truncate(MAX_CALLS_PER_ROUND);
        members
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Notes that `member` has had `revision`.
    pub(crate) fn note(&mut self, member: &Member, revision: R) {
        self.0.insert(member.id, (member.version, revision));
    }
}
