//! Looking for one's own place through other members: how a node joins, and how split rings meet.

use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, stream};

use crate::chord::{Chord, State};
use crate::lookup::iterative::Lookup;
use crate::membership::contacts::{Contacts, Known};
use crate::{Id, Member};

/// Own positions that are looked up at one time.
const LOOKUPS_AT_ONCE: usize = 16;

#[derive(Default)]
pub(crate) struct Merge {
    pub is_running: bool,
    pub next_at: Duration,
    /// A suspect that has answered again, and may have spent the time in another ring.
    pub revived: Option<Arc<Member>>,
}

impl State {
    /// The member to look through now, and the positions to look for.
    pub fn plan_merge(
        &mut self,
        contacts: &Contacts,
        known: &Known,
        now: Duration,
    ) -> Option<(Arc<Member>, Vec<Id>)> {
        if self.merge.is_running || (self.merge.revived.is_none() && now < self.merge.next_at) {
            return None;
        }
        self.merge.next_at = now + contacts.settings.merge_every;
        let mut positions: Vec<Id> = self.table.positions.iter().map(|at| at.id).collect();
        let members = known.unsuspected().map(|peer| peer.member());
        // Pick the member that was checked longest ago: if the ring has split, the nodes of the other
        // part are the ones that stabilization never calls.
        let last_checked = |member: &Member| known.members.get(member.id)?.last_checked;
        let quietest = (members.filter(|member| member.id != self.table.me.id))
            .map(|member| ((last_checked(member), self.rng.u32(..)), member))
            .min_by_key(|(rank, _)| *rank);
        let through = if let Some(revived) = self.merge.revived.take() {
            revived
        } else if let Some((_, other)) = quietest {
            positions = Vec::from_iter(self.rng.choice(positions));
            other.clone()
        } else {
            // Introducers are not probed, so a node that is alone tries them here, and sooner.
            let introducers = contacts.introducers.iter();
            let unknown = introducers.filter(|it| known.members.get(it.id).is_none());
            let introducer = self.rng.choice(unknown.collect::<Vec<_>>())?;
            self.merge.next_at = now + *contacts.settings.round.end();
            introducer.clone()
        };
        self.merge.is_running = true;
        Some((through, positions))
    }
}

impl Chord {
    /// Gives each position a whole successor list, before any other node is told of this one.
    pub(crate) async fn find_places(&self) {
        let positions: Vec<Id> = {
            let state = self.state.lock();
            state.table.positions.iter().map(|at| at.id).collect()
        };
        let lookups = stream::iter(positions).map(|id| async move {
            let found = Lookup::new(&self.contacts, id).run().await;
            (id, found)
        });
        let mut lookups = lookups.buffer_unordered(LOOKUPS_AT_ONCE);
        while let Some((id, Ok(found))) = lookups.next().await {
            let state = &mut *self.state.lock();
            if let Some(position) = state.table.positions.iter_mut().find(|at| at.id == id) {
                position.start_from(found.nodes, &state.settings);
            }
        }
    }

    /// Where the ring as `member` sees it lacks one of `positions`, greets the nodes on either
    /// side. Each side then knows of a closer node than it has, and stabilizing does the rest.
    pub(crate) async fn merge_through(&self, member: Arc<Member>, positions: Vec<Id>) {
        let contacts: &Contacts = &self.contacts;
        let mut has_all: bool = true;
        for id in positions {
            let mut lookup = Lookup::through(contacts, id, member.clone());
            let Ok(found) = lookup.run().await else {
                has_all = false;
                break;
            };
            if found.route.through != id {
                has_all = false;
                let peers = found.nodes.iter().chain([&found.predecessor]);
                let before = peers.min_by_key(|peer| peer.shortfall(id));
                let after = found.route.nodes.first().map(|(_, member)| member.id);
                let sides = before.map(|peer| peer.id()).into_iter().chain(after);
                self.state.lock().exchanges.to_greet.extend(sides);
                contacts.wakeup.notify();
            }
        }
        if let Some(entry) = contacts.known().members.get_mut(member.id) {
            entry.last_checked = Some(contacts.host.now());
        }
        let was_silent: bool = contacts.known().health.is_suspect(member.id);
        let state: &mut State = &mut self.state.lock();
        state.merge.is_running = false;
        if was_silent {
            // Otherwise each dead member that this node remembers would put off the search for a period.
            let soon: Duration = contacts.host.now() + *contacts.settings.round.end();
            state.merge.next_at = state.merge.next_at.min(soon);
        } else if !has_all {
            // It may be the only node of its part whose address this node has right.
            state.exchanges.to_greet.insert(member.id);
        }
    }
}
