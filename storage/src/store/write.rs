//! Deciding what a batch of writes changes.

use std::collections::BTreeMap;

use super::{Store, commit::Change, state::Writer};
use crate::{
    Account, Claim, Error, Keyspace, MAX_ACCOUNTS, MAX_BLOCK_BYTES, MAX_CLAIMS, Outcome, Result,
    Write,
    journal::{Body, Key, Position},
    limits::MAX_ROW_BODY_BYTES,
    space::{Purpose, Space},
};

/// The lowest purpose that is still allowed on each retry, after the disk had less room than it
/// showed. The first retry only measures the room anew, and the last changes nothing.
const FALLBACKS: [Purpose; 4] = [
    Purpose::Block,
    Purpose::Claim,
    Purpose::Removal,
    Purpose::Drop,
];

/// One caller's writes, each with the checksum of its body.
pub(super) struct Request {
    keyspace: Keyspace,
    /// What a new body is for.
    purpose: Purpose,
    writes: Vec<(Write, u32)>,
}

/// The changes of one batch, before they are committed.
struct Plan {
    changes: Vec<Change>,
    by_key: BTreeMap<Key, usize>,
    space: Space,
    /// Purposes before this one are refused, whatever `space` says.
    allowed: Purpose,
    spent: u64,
    inline_room: u64,
    /// The size of the last block, if it was refused, and zero if it was not.
    refused_bytes: Option<u64>,
    now: u64,
}

impl Store {
    /// Merges `writes` into their rows, and answers each. All that an answer says is fsynced.
    ///
    /// Claims without a body make no new row, and a body is stored only for a row with a live
    /// claim. A live claim takes a body out of the trash. Concurrent calls share one fsync.
    pub fn write(&self, keyspace: Keyspace, writes: Vec<Write>) -> Result<Vec<Outcome>> {
        let purpose = match keyspace {
            Keyspace::Blocks => Purpose::Block,
            Keyspace::Records => Purpose::Record,
        };
        self.write_for(purpose, keyspace, writes)
    }

    /// [`Self::write`] for the records that deletion begins with. They find room where others do
    /// not.
    pub fn write_removals(&self, records: Vec<Write>) -> Result<Vec<Outcome>> {
        self.write_for(Purpose::Removal, Keyspace::Records, records)
    }

    fn write_for(
        &self,
        purpose: Purpose,
        keyspace: Keyspace,
        writes: Vec<Write>,
    ) -> Result<Vec<Outcome>> {
        let with_checksum = |write: Write| match &write.body {
            Some(body) if (body.keyspace(), body.id()) != (keyspace, write.id) => {
                Err(Error::WrongBody { id: write.id })
            }
            Some(body) if body.bytes().len() > MAX_BLOCK_BYTES => Err(Error::TooLarge {
                id: write.id,
                bytes: body.bytes().len(),
            }),
            body => {
                let checksum = body
                    .as_ref()
                    .map_or(0, |body| crc32fast::hash(body.bytes()));
                Ok((write, checksum))
            }
        };
        let writes = writes
            .into_iter()
            .map(with_checksum)
            .collect::<Result<_>>()?;
        let answer = self.writes.run(
            Request {
                keyspace,
                purpose,
                writes,
            },
            |requests| match self
                .with_sound_index(|| self.write_batch(&mut self.writer.lock(), &requests))
            {
                Ok(outcomes) => outcomes.into_iter().map(Ok).collect(),
                Err(error) => vec![Err(error); requests.len()],
            },
        );
        answer.unwrap_or(Err(Error::Abandoned))
    }

    fn write_batch(&self, writer: &mut Writer, requests: &[Request]) -> Result<Vec<Vec<Outcome>>> {
        self.flush_if_due(writer)?;
        let writes = || {
            requests.iter().flat_map(|request| {
                request
                    .writes
                    .iter()
                    .map(|(write, _)| (request.keyspace, write))
            })
        };
        // An answer must not rest on a copy that there is reason to doubt.
        if self.state.read().segments.has_suspects() {
            writes().try_for_each(|(keyspace, write)| {
                self.check_if_suspect(
                    writer,
                    Key {
                        keyspace,
                        id: write.id,
                    },
                )
            })?;
        }

        if writes().any(|(_, write)| !write.claims.iter().all(Claim::is_live)) {
            // A release may stamp a row with the time, which the next start must be able to read.
            self.clock.save_if_due(&*self.disk);
        }

        let mut allowed = Purpose::Block;
        let mut fallbacks = FALLBACKS.into_iter();
        loop {
            let mut plan = self.plan(allowed);
            let mut outcomes = Vec::with_capacity(requests.len());
            for Request {
                keyspace,
                purpose,
                writes,
            } in requests
            {
                let planned = writes
                    .iter()
                    .map(|(write, checksum)| plan.add(self, *keyspace, *purpose, write, *checksum));
                outcomes.push(planned.collect::<Result<Vec<_>>>()?);
            }
            let refused = outcomes
                .iter()
                .flatten()
                .any(|outcome| *outcome == Outcome::Full);
            match self.commit(writer, allowed, &plan.changes) {
                // Unflushed rows count at their worst: what was refused may fit after a flush.
                Ok(()) if refused && self.flush_for_room(writer)? => {}
                Ok(()) => {
                    plan.refused_bytes
                        .inspect(|&bytes| self.state.write().refused_bytes = bytes);
                    if allowed > Purpose::Block {
                        self.restore_reserve();
                    }
                    return Ok(outcomes);
                }
                Err(error) if error.is_full() => {
                    allowed = fallbacks.next().ok_or(error)?;
                    if allowed > Purpose::Block {
                        self.disk.lend_reserve(u64::MAX);
                    }
                }
                Err(error) => return Err(error),
            }
        }
    }

    /// Accounts live in memory, so their number may pass the limit by one batch at most.
    fn can_account_for(&self, keyspace: Keyspace, write: &Write) -> bool {
        let state = self.state.read();
        let accounts = &state.index.accounts().0;
        let has = |account| accounts.contains_key(&account);
        accounts.len() < MAX_ACCOUNTS
            || match keyspace {
                Keyspace::Blocks => write.claims.iter().all(|it| has(Account::Owner(it.owner))),
                Keyspace::Records => has(Account::Address(write.id.address())),
            }
    }

    fn plan(&self, allowed: Purpose) -> Plan {
        let state = self.state.read();
        let space = self.space(&state);
        // A body in a row costs the table several times its size, so only so many go there.
        let inline_budget = space.segment_bytes() / 64 + space.journal_bytes / 512;
        Plan {
            changes: Vec::new(),
            by_key: BTreeMap::new(),
            space,
            allowed,
            spent: 0,
            inline_room: inline_budget.saturating_sub(state.index.grand_total().inline_bytes),
            refused_bytes: None,
            now: self.now_ms(),
        }
    }
}

impl Plan {
    /// Works out one write's effect on its row, and adds the change to the plan if it fits.
    fn add(
        &mut self,
        store: &Store,
        keyspace: Keyspace,
        body_purpose: Purpose,
        write: &Write,
        checksum: u32,
    ) -> Result<Outcome> {
        let key = Key {
            keyspace,
            id: write.id,
        };
        // A batch may name a row twice, so start from its planned state if there is one.
        let earlier = self.by_key.get(&key).copied();
        let (old, before, mut bytes) = match earlier.map(|at| &self.changes[at]) {
            Some(change) => (change.old.clone(), change.new.clone(), change.body.clone()),
            None => {
                let old = store.stored(key)?;
                let state = old.as_ref().map(|row| row.state.clone());
                (old, state, None)
            }
        };

        let mut state = before.clone().unwrap_or_default();
        // Merge the claims. `purpose` stays `None` while nothing has changed.
        let mut purpose = None;
        for claim in write.claims.iter().filter(|_| keyspace == Keyspace::Blocks) {
            if claim.merge_into(&mut state.claims) {
                let this = if claim.is_live() {
                    Purpose::Claim
                } else {
                    Purpose::Release
                };
                purpose = purpose.max(Some(this));
            }
            if state.claims.len() > MAX_CLAIMS {
                return Ok(Outcome::Full);
            }
        }
        // Take the body if the row is live and lacks one. Claims alone create no row.
        let is_live = state.is_live(keyspace);
        if let Some(block) = write
            .body
            .as_ref()
            .filter(|_| is_live && state.body.is_none())
        {
            let len = block.bytes().len();
            let inline = len <= MAX_ROW_BODY_BYTES && len as u64 <= self.inline_room;
            self.inline_room -= if inline { len as u64 } else { 0 };
            state.bytes = len as u32;
            state.body = Some(Body {
                at: Position::default(),
                checksum,
                inline,
            });
            bytes = Some(block.bytes().clone());
            purpose = Some(body_purpose);
        } else if before.is_none() {
            return Ok(Outcome::Missing(Vec::new()));
        }
        // The trash ages from the moment at which the last live claim goes.
        if is_live {
            state.trashed_at = 0;
        } else if before.is_some_and(|before| before.is_live(keyspace)) {
            state.trashed_at = self.now;
        }

        let outcome = outcome(state.body.is_some(), state.claims.clone());
        let Some(purpose) = purpose else {
            return Ok(outcome);
        };
        if !store.can_account_for(keyspace, write) {
            return Ok(Outcome::Full);
        }
        let change = Change {
            key,
            old,
            new: Some(state),
            body: bytes,
        };
        let cost = change
            .cost()
            .saturating_sub(earlier.map_or(0, |at| self.changes[at].cost()));
        let fits = purpose >= self.allowed && self.spent + cost <= self.space.room(purpose);
        if purpose == Purpose::Block {
            self.refused_bytes = Some(if fits { 0 } else { cost });
        }
        if !fits {
            return Ok(Outcome::Full);
        }
        self.spent += cost;
        match earlier {
            Some(at) => self.changes[at] = change,
            None => {
                self.by_key.insert(key, self.changes.len());
                self.changes.push(change);
            }
        }
        Ok(outcome)
    }
}

fn outcome(present: bool, claims: Vec<Claim>) -> Outcome {
    if present {
        Outcome::Held(claims)
    } else {
        Outcome::Missing(claims)
    }
}
