//! Holding the ring to its word: its verdict at any time, and every backup once it has converged.

use std::collections::BTreeSet;

use dhtfs_client::internal::Verdict;
use dhtfs_client::{Result, Version};

use super::coverage::Event;
use super::ledger::Ledger;
use super::user::backups::{Backups, Upload};
use super::user::{Launch, Session, User};
use super::world::machine::machine_of;

impl User {
    /// `dhtfs status`, and if that says Safe, `dhtfs check`. No message may be lost meanwhile.
    pub async fn check_verdict(&self, launch: Launch) {
        (self.run(launch, "status and check", Session::check_verdict)).await;
    }

    /// On a ring that has converged, a new home must find every backup that stands, and what it
    /// then uploads must be what the name gives.
    pub async fn check_backups(&self, name: &'static str) -> Result<(), String> {
        let via = self.world.lock().running().next().unwrap().0;
        let launch = Launch::new(self.add_home(0), via);
        let excused = self.excused();
        self.check_claims(&excused)?;
        // Prune brings back the versions that the retirement of their device has voided.
        if !self.lock().backups.retired.is_empty() {
            self.prune(launch).await;
        }
        let audit = move |session: &Session| {
            session.read_back(&excused)?;
            session.check_verdict()
        };
        let audited = self.run(launch, "read everything", audit).await;
        audited.ok_or("a sound ring cannot be read")?;

        // A thief's version may have any counter, and so be the newest until the owner removes it.
        if self.lock().backups.has_been_robbed {
            let remove_junk = |session: &Session| {
                let mut junk = session.client.versions(None)?;
                junk.retain(Backups::is_junk);
                session.client.remove(&junk)
            };
            self.run(launch, "rm the junk", remove_junk).await;
        }
        let serial = self.lock().backups.uploads.len();
        self.upload(launch, name, b"the last upload".into()).await;
        let found = self.resolve(launch, name).await;
        let is_last = found.is_some_and(|found| Backups::serial_of(&found) == serial);
        let complaint = || "a sound ring does not give its last upload".to_owned();
        is_last.then_some(()).ok_or_else(complaint)
    }

    /// Reading alone would miss a wrong release of a block that another upload still claims.
    pub fn check_claims(&self, excused: &BTreeSet<usize>) -> Result<(), String> {
        let ledger = &self.world.lock().ledger;
        let backups = &self.lock().backups;
        let is_released = |upload: &&Upload| {
            let claims = upload.claims.lock();
            // A version that is recorded anew has new claims.
            upload.stands()
                && !excused.contains(&upload.serial)
                && !backups.is_of_retired_device(upload)
                && (claims.iter()).any(|(id, claim)| ledger.is_released(*id, claim))
        };
        match backups.uploads.iter().find(is_released) {
            Some(upload) => Err(format!("a block of upload {} was released", upload.serial)),
            None => Ok(()),
        }
    }

    /// The uploads that stand, but that no code could have kept.
    fn excused(&self) -> BTreeSet<usize> {
        let ledger = &self.world.lock().ledger;
        let backups = &self.lock().backups;
        let is_excused =
            |it: &&Upload| it.is_destroyed(ledger) || was_written_off(it, backups, ledger);
        let excused = backups.uploads.iter().filter(is_excused);
        excused.map(|upload| upload.serial).collect()
    }
}

/// Whether the user retired both the upload's device and nodes, and a prune has freed its blocks.
/// With the nodes that had its record written off, it looked like an upload that never finished.
fn was_written_off(upload: &Upload, backups: &Backups, ledger: &Ledger) -> bool {
    let is_freed = |key| ledger.holders(key, &[]).is_empty();
    backups.is_of_retired_device(upload)
        && !ledger.retired_at.is_empty()
        && upload.blocks().into_iter().any(is_freed)
}

impl Session {
    /// A node may stop or leave between the verdict and the check, and reading may bring rot to
    /// light. So the verdict is wrong only if both give the same answers a second time.
    fn check_verdict(&self) -> Result<()> {
        let mut complaint = String::new();
        for _ in 0..2 {
            let verdict = self.ring.status()?.verdict();
            if verdict != Verdict::Safe {
                self.note(Event::NotSafe, format!("the verdict is {verdict:?}"));
                return Ok(());
            }
            let Err(cause) = self.check() else {
                self.note(Event::SafeAndChecked, "the verdict is Safe".to_owned());
                return Ok(());
            };
            complaint = cause;
        }
        self.judge(Err(format!("the verdict is Safe, but {complaint}")));
        Ok(())
    }

    fn check(&self) -> Result<(), String> {
        let refusal = match self.client.check(None, false, &()) {
            Ok(checked) => return checked.damage.iter().try_for_each(|it| self.excuse(it)),
            Err(refusal) => refusal,
        };
        // A check of everything refuses a partial catalog. Data out of reach is the worse news.
        for version in self.client.versions(None).unwrap_or_default() {
            let checked = self.client.check(Some(version.into()), false, &());
            let damage = checked.unwrap_or_default().damage;
            damage.iter().try_for_each(|it| self.excuse(it))?;
        }
        Err(format!("check fails: {refusal}"))
    }

    /// Nodes cannot miss a block of which no trace is left, nor one on a node that they have never
    /// heard of. A version that the user has given up may be pruned under the check.
    fn excuse(&self, damage: &dhtfs_client::Damage) -> Result<(), String> {
        if damage.version.as_ref().is_some_and(Backups::is_junk) {
            return Ok(());
        }
        let ledger = &self.user.world.lock().ledger;
        let backups = &self.user.lock().backups;
        let upload = backups.upload_of(damage.version.as_ref().unwrap());
        let members: Vec<usize> = self.ring.members().iter().map(machine_of).collect();
        let is_unseen = |key| ledger.is_on_unseen_node(key, &members);
        if upload.is_given_up
            || upload.blocks().into_iter().any(is_unseen)
            || upload.is_destroyed(ledger)
            || was_written_off(upload, backups, ledger)
        {
            return Ok(());
        }
        let serial = upload.serial;
        let cause = &damage.cause;
        Err(format!("upload {serial} is out of reach: {cause}"))
    }

    fn read_back(&self, excused: &BTreeSet<usize>) -> Result<()> {
        let listed = self.client.versions(None)?;
        let standing: Vec<(usize, Vec<u8>)> = (self.user.lock().backups.uploads.iter())
            .filter(|upload| upload.stands() && !excused.contains(&upload.serial))
            .map(|upload| (upload.serial, upload.content.clone()))
            .collect();
        for (serial, content) in standing {
            let version = listed.iter().find(|it| Backups::serial_of(it) == serial);
            let outcome = match version.map(|version| self.read(version)) {
                None => Err("has disappeared".to_owned()),
                Some(Err(cause)) => Err(format!("cannot be read: {cause}")),
                Some(Ok(read)) if read != content => Err("has other bytes".to_owned()),
                Some(Ok(_)) => Ok(()),
            };
            self.judge(outcome.map_err(|fault| format!("upload {serial} {fault}")));
            self.note(Event::VersionReadBack, format!("upload {serial} is read"));
        }
        for versions in listed.chunk_by(|a, b| a.name() == b.name()) {
            self.resolve(versions[0].name().to_str().unwrap())?;
        }
        Ok(())
    }

    pub fn read(&self, version: &Version) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        (self.client).read(&version.clone().into(), 0, None, &mut bytes, &())?;
        Ok(bytes)
    }
}
