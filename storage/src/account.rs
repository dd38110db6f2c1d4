//! How much of a store each owner takes up, which is what a node's quota goes by.

use std::collections::BTreeMap;

use bytes::{Buf, BufMut};

use crate::{
    Keyspace,
    journal::{Key, RowState},
};

/// Whom rows are counted for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Account {
    /// The blocks on which this owner has a claim or a release.
    Owner([u8; 32]),
    /// The records at this address.
    Address([u8; 16]),
}

/// What one [`Account`] takes up. A block counts in full for each of its owners.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Charge {
    /// Its live claims or records, with their bodies, also those that are to be mended.
    pub live: u64,
    /// Its releases, and the bodies in the trash that it has released.
    pub released: u64,
}

impl Charge {
    /// What a claim, release or record counts for beside any body: about what it costs in the
    /// journal and the index.
    pub const ITEM: u64 = 512;
}

/// The accounts that have rows.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Accounts(pub BTreeMap<Account, Charge>);

impl Accounts {
    /// The most that one takes in a checkpoint.
    pub const ENCODED_BYTES: usize = 49;

    pub fn add(&mut self, key: Key, state: &RowState) {
        self.combine(key, state, u64::wrapping_add);
    }

    pub fn subtract(&mut self, key: Key, state: &RowState) {
        self.combine(key, state, u64::wrapping_sub);
    }

    fn combine(&mut self, key: Key, state: &RowState, operation: fn(u64, u64) -> u64) {
        let mut post = |account, live, released| {
            let charge = self.0.entry(account).or_default();
            charge.live = operation(charge.live, live);
            charge.released = operation(charge.released, released);
            if *charge == Charge::default() {
                self.0.remove(&account);
            }
        };
        let body = u64::from(state.bytes);
        if key.keyspace == Keyspace::Records {
            return post(Account::Address(key.id.address()), body + Charge::ITEM, 0);
        }
        let is_trash = state.body.is_some() && !state.is_live(key.keyspace);
        for claims in state.claims.chunk_by(|a, b| a.owner == b.owner) {
            let live = claims.iter().filter(|claim| claim.is_live()).count() as u64;
            let released = claims.len() as u64 - live;
            post(
                Account::Owner(claims[0].owner),
                live * Charge::ITEM + if live > 0 { body } else { 0 },
                released * Charge::ITEM + if is_trash { body } else { 0 },
            );
        }
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        out.put_u32_le(self.0.len() as u32);
        for (account, charge) in &self.0 {
            let (tag, name) = match account {
                Account::Owner(owner) => (0, &owner[..]),
                Account::Address(address) => (1, &address[..]),
            };
            out.put_u8(tag);
            out.put_slice(name);
            out.put_u64_le(charge.live);
            out.put_u64_le(charge.released);
        }
    }

    pub fn decode(bytes: &mut &[u8]) -> Option<Self> {
        let mut accounts = Self::default();
        for _ in 0..bytes.try_get_u32_le().ok()? {
            let account = match bytes.try_get_u8().ok()? {
                0 => Account::Owner(bytes.split_off(..32)?.try_into().ok()?),
                1 => Account::Address(bytes.split_off(..16)?.try_into().ok()?),
                _ => return None,
            };
            let live = bytes.try_get_u64_le().ok()?;
            let released = bytes.try_get_u64_le().ok()?;
            accounts.0.insert(account, Charge { live, released });
        }
        Some(accounts)
    }
}
