//! Telling the operator when trouble begins and when it ends, once each.

use std::collections::BTreeMap;
use std::time::Duration;

use dhtfs_chord::{Member, NodeId};
use dhtfs_rpc::StoreHistory;
use tokio::time::sleep;
use tracing::{info, warn};

use crate::Node;

/// The log target of events that end an earlier warning. Whoever saw the one should see the other.
pub const ALL_CLEAR: &str = "dhtfs_node::all_clear";

const POLL_INTERVAL: Duration = Duration::from_millis(500);
/// A change is logged once it has lasted this many polls.
const DEBOUNCE_POLLS: u8 = 4;

impl Node {
    /// The other members that it finds silent. It calls only some of those in a large ring.
    pub fn silent_members(&self) -> Vec<NodeId> {
        let ids = self.chord().members().into_iter().map(|member| member.id);
        ids.filter(|&id| self.chord().is_suspect(id)).collect()
    }

    /// Logs what happens to the other members and to its own store, for ever.
    pub async fn keep_watch(&self) {
        let mut peers = BTreeMap::new();
        for member in self.chord().members() {
            peers.insert(member.id, Alarm::default());
        }
        let mut full = Alarm::default();
        let mut damaged = Alarm::default();
        let mut twinned = Alarm::default();
        let mut cut_off = Alarm::default();
        let mut faulty = Alarm::default();
        loop {
            sleep(POLL_INTERVAL).await;
            self.watch_peers(&mut peers);
            self.watch_disk(&mut faulty);
            self.watch_twin(&mut twinned);
            self.watch_contact(&mut cut_off);
            let usage = self.disk.store().usage();
            let disk_bytes = usage.disk_bytes;
            let capacity = self.settings.capacity;
            match full.observe(usage.full) {
                Some(true) => warn!(
                    disk_bytes,
                    capacity, "the store is full, so new blocks go to other nodes if there are any"
                ),
                Some(false) => info!(target: ALL_CLEAR, disk_bytes, "the store has room again"),
                None => {}
            }
            match damaged.observe(usage.wanted > 0) {
                Some(true) => warn!(
                    copies = usage.wanted,
                    "this node lacks good copies that no other has sent yet"
                ),
                Some(false) => info!(target: ALL_CLEAR, "this node lacks no copy any more"),
                None => {}
            }
        }
    }

    fn watch_disk(&self, alarm: &mut Alarm) {
        let cause = self.disk_fault().map(|fault| fault.to_string());
        match alarm.observe(cause.is_some()) {
            Some(true) => warn!(cause, "this node cannot store anything; see `dhtfs status`"),
            Some(false) => info!(target: ALL_CLEAR, "the disk works again"),
            None => {}
        }
    }

    fn watch_twin(&self, alarm: &mut Alarm) {
        let twin = self.twin().map(|address| address.to_string());
        match alarm.observe(twin.is_some()) {
            Some(true) => warn!(
                address = address(&self.chord().me()),
                twin,
                "a copy of this home runs too, as the same node; stop one of the two for good"
            ),
            Some(false) => info!(target: ALL_CLEAR, "the copy of this home has stopped"),
            None => {}
        }
    }

    /// A newcomer that no member answers, such as one started from an old recovery kit.
    fn watch_contact(&self, alarm: &mut Alarm) {
        let silent = self.silent_members().len();
        let is_cut_off = self.safety.history() == StoreHistory::New
            && silent > 0
            && silent + 1 == self.chord().members().len();
        match alarm.observe(is_cut_off) {
            Some(true) => warn!(
                "this node cannot find its ring: no node that it knows of answers; start one, or \
                 stop this one and run `dhtfs key import FILE --peer ADDR` with one that runs"
            ),
            Some(false) => info!(target: ALL_CLEAR, "this node has found its ring"),
            None => {}
        }
    }

    fn watch_peers(&self, peers: &mut BTreeMap<NodeId, Alarm>) {
        let members = self.chord().members();
        let mut before = std::mem::take(peers);
        for member in members.iter().filter(|member| member.id != self.id()) {
            let node = member.id;
            let zone = member.zone.as_deref();
            let mut alarm = before.remove(&node).unwrap_or_else(|| {
                info!(%node, address = address(member), zone, "a node has joined the ring");
                Alarm::default()
            });
            let is_silent = self.chord().is_suspect(node);
            if is_silent && !alarm.is_raised && alarm.against == 0 {
                info!(%node, "a node does not answer");
            }
            match alarm.observe(is_silent) {
                Some(true) => {
                    warn!(%node, address = address(member), zone, "a node is down: it does not answer");
                }
                Some(false) => {
                    info!(target: ALL_CLEAR, %node, address = address(member), zone, "a node is back");
                }
                None => {}
            }
            peers.insert(node, alarm);
        }
        before.remove(&self.id());
        for (node, alarm) in before {
            if alarm.is_raised {
                info!(target: ALL_CLEAR, %node, "a node that was down is no member now")
            } else {
                info!(%node, "a node has left the ring")
            }
        }
    }
}

fn address(member: &Member) -> Option<String> {
    member.addresses.first().map(ToString::to_string)
}

#[derive(Default)]
struct Alarm {
    is_raised: bool,
    /// How many polls in a row have shown the opposite of `is_raised`.
    against: u8,
}

impl Alarm {
    /// The new state, if it has just changed.
    fn observe(&mut self, is_trouble: bool) -> Option<bool> {
        self.against = if is_trouble == self.is_raised {
            0
        } else {
            self.against + 1
        };
        (self.against == DEBOUNCE_POLLS).then(|| {
            (self.is_raised, self.against) = (is_trouble, 0);
            is_trouble
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_lasting_change_is_news_and_only_once() {
        let mut alarm = Alarm::default();
        let seen = "xxx.xxxxxx...x.....".chars();
        let news = seen.map(|c| match alarm.observe(c == 'x') {
            Some(true) => '!',
            Some(false) => '+',
            None => ' ',
        });
        assert_eq!(String::from_iter(news), "       !         + ");
    }
}
