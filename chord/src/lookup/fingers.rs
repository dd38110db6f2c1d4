//! The finger table. Each finger is the node with the lowest round-trip time in its range
//! (proximity neighbour selection).

use futures::future;

use super::iterative::Lookup;
use crate::chord::Chord;
use crate::membership::peer::{Link, Peer, in_ring_order};
use crate::stabilize::table::Table;
use crate::{Id, Request, Settings};

impl Table {
    /// The fingers worth having: those that reach past a position's list, but not as far as this
    /// node's next position, which has fingers of its own.
    fn wanted_fingers(&self, settings: &Settings) -> Vec<(Id, u8)> {
        let mut wanted = Vec::new();
        if self.whole.is_some() {
            return wanted;
        }
        let following = self.positions.iter().cycle().skip(1);
        for (position, next) in self.positions.iter().zip(following) {
            let Some(reach) = position.reach(settings) else {
                continue;
            };
            let target = |exponent| position.id.plus_power_of_two(exponent);
            let exponents = (0..=u8::MAX)
                .rev()
                .take_while(|&exponent| !target(exponent).is_in(position.id, reach))
                .filter(|&exponent| target(exponent).is_between(position.id, next.id));
            wanted.extend(exponents.map(|exponent| (position.id, exponent)));
        }
        // Shortest first: each then helps to find the next, even when no node has any yet.
        wanted.reverse();
        wanted
    }
}

impl Chord {
    /// Fills in missing fingers and chooses one more afresh, each period, for ever.
    pub(crate) async fn fix_fingers(&self) {
        let settings = &self.contacts.settings;
        self.joined().await;
        for turn in 0usize.. {
            let due: Vec<(Id, u8)> = {
                let table = &mut self.state.lock().table;
                let wanted = table.wanted_fingers(settings);
                table.fingers.retain(|finger, _| wanted.contains(finger));
                let in_turn = turn.checked_rem(wanted.len()).map(|index| wanted[index]);
                let is_due = |it: &_| in_turn == Some(*it) || !table.fingers.contains_key(it);
                wanted.into_iter().filter(is_due).collect()
            };
            for (position, exponent) in due {
                if let Some(peer) = self.choose_finger(position, exponent).await {
                    let fingers = &mut self.state.lock().table.fingers;
                    fingers.insert((position, exponent), peer);
                }
            }
            self.contacts.host.sleep(settings.finger_every).await;
        }
    }

    /// The candidate with the lowest round-trip time, after pinging those that have none measured.
    async fn choose_finger(&self, position: Id, exponent: u8) -> Option<Peer> {
        let contacts = &self.contacts;
        let links = self.candidates(position, exponent).await?;
        let choices = links.len();
        let round_trip = |peer: &Peer| {
            let known = contacts.known();
            let time = known.members.get(peer.id())?.round_trip;
            time.filter(|_| !known.health.is_doubtful(peer.id()))
        };
        let measure = |peer: Peer| async move {
            if choices > 1 && round_trip(&peer).is_none() && Some(peer.id()) != contacts.own {
                contacts.call(peer.member(), Request::Ping).await.ok()?;
            }
            Some((round_trip(&peer), peer))
        };
        let measured = future::join_all(links.into_iter().map(|(_, peer)| measure(peer))).await;
        let answered = measured.into_iter().flatten();
        let nearest = answered.min_by_key(|(time, _)| (time.is_none(), *time));
        nearest.map(|(_, peer)| peer)
    }

    /// The first nodes in a finger's range, or the one after it if there is none.
    async fn candidates(&self, position: Id, exponent: u8) -> Option<Vec<Link>> {
        let contacts = &self.contacts;
        let most = contacts.settings.finger_choices;
        let start = position.plus_power_of_two(exponent);
        let end = start.plus_power_of_two(exponent);
        let is_in_range = |(at, _): &&Link| at.is_in(start, end);
        let mut links: Vec<Link> = Vec::new();
        let mut nodes = self.find(start).await.ok()?.nodes;
        loop {
            let had = links.len();
            links = in_ring_order(start, links.into_iter().map(|it| it.1).chain(nodes));
            links.retain(|(_, peer)| !self.is_suspect(peer.id()));
            let wants_more = had < links.len() && links.len() < most;
            let Some((at, last)) = links.last().filter(|it| wants_more && is_in_range(it)) else {
                break;
            };
            // The range goes on past this successor list, so its last node is asked for the next
            // list.
            let mut lookup = Lookup::through(contacts, at.next(), last.member().clone());
            nodes = lookup.run().await.map_or(Vec::new(), |found| found.nodes);
        }
        links.truncate(links.iter().take_while(is_in_range).count().clamp(1, most));
        Some(links)
    }
}
