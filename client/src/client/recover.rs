//! Versions that come to light after a closed record has voided their numbers.
//!
//! That happens when the only nodes with a version's record are retired along with its device, and
//! later return. Prunes may have released its blocks meanwhile, so the closed record must stand.
//! The version becomes safe again as any other does: claimed under a new number, then recorded.

use super::attempt::{Attempt, Purpose, TRIES};
use super::{Client, UploadOptions};
use crate::blocks::Progress;
use crate::catalog::{Catalog, Entry, Version};
use crate::error::{Error, Result};

impl Client {
    /// Records anew each void version that is still whole, and warns of every one.
    pub(super) fn recover(&self, progress: &dyn Progress) {
        let Some(catalog) = self.catalog.get().filter(|it| it.owner.has_secret()) else {
            return;
        };
        let void: Vec<Version> = catalog.local().void();
        for version in void.iter().take_while(|_| !progress.cancelled()) {
            let title = version.title();
            self.ring
                .warn(&match self.record_anew(catalog, version, progress) {
                    Ok(()) => Error::Recovered { title },
                    Err(cause) => Error::NotRecovered {
                        title,
                        cause: cause.into(),
                    },
                });
        }
    }

    /// The void record is removed last, so a crash leaves the version shown twice rather than not
    /// at all.
    fn record_anew(
        &self,
        catalog: &Catalog,
        void: &Version,
        progress: &dyn Progress,
    ) -> Result<()> {
        let listed: Vec<Version> = catalog.local().versions_of(&void.upload.name);
        if !listed
            .iter()
            .any(|it| !it.pending && it.is_same_upload(void))
        {
            let mut claim = |attempt: &Attempt| attempt.take_over(&void.upload, progress);
            self.add_version(
                TRIES,
                Purpose::Recovery,
                &UploadOptions::default(),
                &mut claim,
            )?;
        }
        catalog
            .put_as_owner([Entry::Removed(vec![void.id()])])
            .map(drop)
    }
}
