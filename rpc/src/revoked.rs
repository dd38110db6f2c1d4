//! The members that are shut out, which both ends of every connection go by.

use std::collections::BTreeMap;

use dhtfs_certs::{MemberId, PublicKey, Revocation};
use quinn::{Connection, ConnectionError, VarInt};
use tokio::sync::watch;

use crate::limits::MAX_REVOCATIONS;
use crate::wire::codec;

/// The code with which a revoked member's connection is closed. The reason is the revocation.
pub(crate) const REVOKED: VarInt = VarInt::from_u32(1);

/// The revocations that a process knows. It only grows, and clones share it.
#[derive(Clone, Debug)]
pub struct Revoked {
    ring: PublicKey,
    known: watch::Sender<BTreeMap<MemberId, Revocation>>,
}

impl Revoked {
    pub(crate) fn new(ring: PublicKey) -> Self {
        let known = watch::Sender::default();
        Self { ring, known }
    }

    /// Takes in `revocations` up to the first that is forged, and says whether none was.
    pub fn learn(&self, revocations: &[Revocation]) -> bool {
        for revocation in revocations {
            if self.contains(revocation.member) {
                continue;
            }
            if !revocation.is_from(self.ring) || self.count() >= MAX_REVOCATIONS {
                return false;
            }
            self.known.send_modify(|known| {
                known.insert(revocation.member, *revocation);
            });
        }
        true
    }

    /// Whether `member` is shut out.
    pub fn contains(&self, member: MemberId) -> bool {
        self.known.borrow().contains_key(&member)
    }

    /// How many there are.
    pub fn count(&self) -> usize {
        self.known.borrow().len()
    }

    /// All of them.
    pub fn all(&self) -> Vec<Revocation> {
        self.known.borrow().values().copied().collect()
    }

    /// Resolves once `member` is shut out.
    pub async fn until(&self, member: MemberId) -> Revocation {
        let mut changes = self.known.subscribe();
        loop {
            if let Some(revocation) = changes.borrow_and_update().get(&member) {
                return *revocation;
            }
            // It cannot fail while `self` holds the sender.
            let _ = changes.changed().await;
        }
    }

    /// Closes `connection` once `member` is shut out, with the proof.
    pub(crate) async fn enforce(&self, member: MemberId, connection: &Connection) {
        connection.close(REVOKED, &codec::encode(&self.until(member).await));
    }

    /// Learns the revocation with which `connection` was closed, if it was.
    pub(crate) fn learn_from(&self, connection: &Connection) {
        if let Some(ConnectionError::ApplicationClosed(close)) = connection.close_reason()
            && close.error_code == REVOKED
            && let Ok(revocation) = codec::decode(&close.reason)
        {
            self.learn(&[revocation]);
        }
    }
}
