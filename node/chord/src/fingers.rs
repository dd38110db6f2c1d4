//! Shortcuts across the ring, each the nearest by round-trip time of several that would do.

use futures::future;

use crate::chord::Chord;
use crate::peer::{Peer, in_ring_order};
use crate::table::Table;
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

    async fn choose_finger(&self, position: Id, exponent: u8) -> Option<Peer> {
        let contacts = &self.contacts;
        let start = position.plus_power_of_two(exponent);
        let end = start.plus_power_of_two(exponent);
        let mut links = in_ring_order(start, self.find(start).await.ok()?.nodes);
        links.retain(|(_, peer)| !self.is_suspect(peer.id()));
        let in_range = links.iter().take_while(|(at, _)| at.is_in(start, end));
        let choices = in_range.count().clamp(1, contacts.settings.finger_choices);
        links.truncate(choices);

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
}
