//! The original paper's mistake, kept so that the simulator can show that it catches it.

use crate::Chord;
use crate::peer::Peer;
use crate::position::Position;

impl Chord {
    /// Makes this node take its successor's predecessor for its successor without asking it.
    pub fn stabilize_unchecked(&self) {
        self.state.lock().is_sabotaged = true;
    }
}

pub(crate) fn adopt_unchecked(position: &mut Position, predecessor: Option<Peer>) {
    if let (Some(peer), Some(first)) = (predecessor, position.successors.first_mut()) {
        let at = peer.first_from(position.id.next());
        if at.is_between(position.id, first.0) {
            *first = (at, peer);
            position.copied = None;
        }
    }
}
