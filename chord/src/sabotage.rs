//! The original paper's mistake, kept so that the simulator can show that it catches it.

use crate::membership::peer::Peer;
use crate::stabilize::position::Position;
use crate::{Chord, Settings};

impl Chord {
    /// Makes this node take its successor's predecessor for its successor without asking it.
    pub fn stabilize_unchecked(&self) {
        self.state.lock().is_sabotaged = true;
    }
}

pub(crate) fn adopt_unchecked(position: &mut Position, peer: Option<Peer>, settings: &Settings) {
    if let (Some(peer), Some(((successor, _), rest))) = (peer, position.successors().split_first())
        && (peer.first_from(position.id.next())).is_between(position.id, *successor)
    {
        let rest = rest.iter().map(|(_, peer)| peer.clone()).collect();
        position.adopt(&peer, rest, settings);
    }
}
