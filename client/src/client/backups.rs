//! Telling which backups are late.

use std::collections::BTreeSet;
use std::path::PathBuf;

use dhtfs_home::Home;
use dhtfs_rpc::{load_state, save_state};
use dhtfs_storage::BlockId;

use super::Client;
use crate::catalog::View;
use crate::environment::now;
use crate::error::Result;
use crate::schedule::{Backup, backups};

impl Client {
    /// The last backup of each name from each host, by name and then by host.
    pub fn backups(&self) -> Result<Vec<Backup>> {
        let view: View = self.sync()?;
        Ok(backups(&view.index, &self.dismissed(), now()))
    }

    /// Has this home call none of `backups` late until it has run again. Other homes go on doing so:
    /// a machine that is taken over must not be able to silence them.
    pub fn dismiss(&self, backups: &[Backup]) -> Result<()> {
        let mut dismissed: BTreeSet<BlockId> = self.dismissed();
        dismissed.extend(backups.iter().map(|backup| backup.last.id()));
        Ok(save_state(&self.dismissed_path(), &dismissed)?)
    }

    /// A list that cannot be read counts as empty, which errs toward a warning.
    fn dismissed(&self) -> BTreeSet<BlockId> {
        load_state(&self.dismissed_path())
            .ok()
            .flatten()
            .unwrap_or_default()
    }

    fn dismissed_path(&self) -> PathBuf {
        Home::at(&self.home).dismissed()
    }
}
