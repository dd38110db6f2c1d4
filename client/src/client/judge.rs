//! Applying a retention policy to what the ring can really restore.

use std::collections::BTreeMap;

use dhtfs_storage::BlockId;
use jiff::ZonedDateTime;

use super::Client;
use crate::blocks::Progress;
use crate::catalog::Version;
use crate::error::Result;
use crate::retention::{Policy, Verdict};

impl Client {
    /// Like [`Policy::apply`], but a version may go only if a later one that stays passes
    /// [`check`](Self::check). That is usually one check for each source that loses a version.
    pub fn judge(
        &self,
        policy: &Policy,
        versions: Vec<Version>,
        now: &ZonedDateTime,
        progress: &dyn Progress,
    ) -> Result<Vec<Verdict>> {
        let mut intact: BTreeMap<BlockId, bool> = BTreeMap::new();
        policy.apply_checking(versions, now, &mut |version: &Version| {
            if let Some(&known) = intact.get(&version.id()) {
                return Ok(known);
            }
            let checked = self.check(Some(version.clone().into()), false, progress)?;
            Ok(*intact.entry(version.id()).or_insert(checked.damaged == 0))
        })
    }
}
