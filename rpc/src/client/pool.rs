//! The connections that a dialer keeps: one to each node, made once however many callers wait.

use std::collections::HashMap;
use std::sync::Arc;

use dhtfs_chord::{Member, NodeId};
use futures::FutureExt;
use futures::future::{BoxFuture, Shared, ready};
use parking_lot::Mutex;
use quinn::Connection;
use tokio::sync::watch;
use tokio::time::Instant;

use crate::{CallError, PathKind, dialable};

/// A connection, and the way that it goes.
#[derive(Clone)]
pub(super) struct Link {
    pub(super) connection: Connection,
    pub(super) path: PathKind,
    /// The connection to the node that passes this one's packets on, if one does.
    pub(super) carrier: Option<Connection>,
    /// Whether it rests on a relay or on a hole in a router, so that its silence need not mean that
    /// the node is down.
    pub(super) is_fragile: bool,
    /// True until the first attempt to find a direct path in its place has ended.
    pub(super) is_provisional: watch::Sender<bool>,
}

/// A link that is being made, or the outcome of that.
pub(super) type Dial = Shared<BoxFuture<'static, Result<Link, CallError>>>;

#[derive(Default)]
pub(super) struct Pool(Mutex<HashMap<NodeId, Slot>>);

struct Slot {
    /// The newest record seen, so that a caller with an older one does not dial old addresses.
    member: Arc<Member>,
    dial: Dial,
    used: Instant,
}

impl Pool {
    /// The link to `member`, or else one from `start`, which is given its newest record.
    pub(super) fn get_or(
        &self,
        mut member: Arc<Member>,
        start: impl FnOnce(Arc<Member>) -> Dial,
    ) -> Dial {
        let mut slots = self.0.lock();
        if let Some(slot) = slots.get_mut(&member.id) {
            if member.version < slot.member.version {
                member = Arc::clone(&slot.member);
            }
            // A change of relays alone is no reason to give up a link that stands.
            let is_same_place: bool = member.addresses == slot.member.addresses
                || (slot.dial.peek().is_some()
                    && dialable(&member.addresses).eq(dialable(&slot.member.addresses)));
            if is_same_place && is_usable(&slot.dial) {
                slot.member = member;
                slot.used = Instant::now();
                return slot.dial.clone();
            }
        }
        slots.retain(|_, slot| is_usable(&slot.dial));
        let dial: Dial = start(Arc::clone(&member));
        let slot: Slot = Slot {
            member,
            dial: dial.clone(),
            used: Instant::now(),
        };
        slots.insert(slot.member.id, slot);
        dial
    }

    /// The link to `node`, if one has been made.
    pub(super) fn link(&self, node: NodeId) -> Option<Link> {
        self.0.lock().get(&node)?.dial.peek()?.clone().ok()
    }

    /// The record of `node` and when a call to it last began, if `link` is still the one in use.
    pub(super) fn use_of(&self, node: NodeId, link: &Link) -> Option<(Arc<Member>, Instant)> {
        let slots = self.0.lock();
        let slot: &Slot = slots.get(&node).filter(|slot| slot.holds(link))?;
        Some((Arc::clone(&slot.member), slot.used))
    }

    /// Puts `new` in the place of `old`, or with `None` forgets that. Calls on `old` go on.
    pub(super) fn replace(&self, node: NodeId, old: &Link, new: Option<Link>) {
        let mut slots = self.0.lock();
        let Some(slot) = slots.get_mut(&node).filter(|slot| slot.holds(old)) else {
            return;
        };
        if let Some(new) = new {
            slot.dial = ready(Ok(new)).boxed().shared();
            // A shared future shows its outcome only once it has been polled.
            let _ = slot.dial.clone().now_or_never();
        } else {
            slots.remove(&node);
        }
    }
}

impl Slot {
    fn holds(&self, link: &Link) -> bool {
        let id: usize = link.connection.stable_id();
        matches!(self.dial.peek(), Some(Ok(held)) if held.connection.stable_id() == id)
    }
}

pub(super) fn is_usable(dial: &Dial) -> bool {
    match dial.peek() {
        Some(Ok(link)) => link.connection.close_reason().is_none(),
        Some(Err(_)) => false,
        None => true,
    }
}
