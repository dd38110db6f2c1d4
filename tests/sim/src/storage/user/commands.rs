//! The user's commands, made of the same calls as those of `dhtfs`, with their results checked.

use std::collections::BTreeSet;
use std::sync::Arc;

use dhtfs_certs::Role;
use dhtfs_client::{Device, Format, Input, Policy, Result, UploadOptions, Version};
use dhtfs_rpc::{LossCause, Request, Response};
use dhtfs_storage::{BlockId, Keyspace};
use jiff::tz::TimeZone;

use super::backups::{Backups, Upload};
use super::witness::{Blindness, Sight};
use super::{Launch, Session, User};
use crate::storage::coverage::Event;
use crate::storage::world::authority;

impl User {
    /// `dhtfs upload - --name NAME`.
    pub async fn upload(&self, launch: Launch, name: &'static str, content: Vec<u8>) {
        let sight = Sight::default();
        let began = self.world.lock().ledger.now();
        let serial = self.lock().backups.uploads.len();
        let host = self.lock().homes[launch.home].host;
        self.lock().backups.uploads.push(Upload {
            serial,
            home: launch.home,
            host,
            name,
            content: content.clone(),
            began,
            claims: Arc::clone(&sight.claims),
            ended_before: None,
            acknowledged: None,
            is_given_up: false,
        });
        let upload = move |session: &Session| {
            let mut options = UploadOptions::default();
            options.host = Some(format!("host-{host}").into());
            options.format = Some(if launch.is_old {
                Format::V1
            } else {
                Format::V2
            });
            let input = Input::Stream(&mut &content[..]);
            let uploaded = session.client.upload(name.as_ref(), input, &options, &())?;
            Ok(uploaded.version)
        };
        let title = format!("upload {serial} of {name}");
        let now = Backups::stamp(self.now(launch.home), serial);
        let launch = Launch {
            has_kit: false,
            ..launch
        };
        let version = self
            .run_with(launch, &title, now, sight.clone(), upload)
            .await;
        let has_inherited = self.lock().backups.inherit(serial, &sight.proven);

        let ledger = &mut self.world.lock().ledger;
        if has_inherited && version.is_some() {
            ledger.coverage.note(Event::BlockInherited);
        }
        match &version {
            Some(version) => ledger.note(Event::UploadAcknowledged, describe(version)),
            None => ledger.coverage.note(Event::UploadFailed),
        }
        let uploads = &mut self.lock().backups.uploads;
        uploads[serial].ended_before = Some(uploads.len());
        uploads[serial].acknowledged = version;
    }

    /// `dhtfs rm` of the listed version that `choice` falls on.
    pub async fn remove(&self, launch: Launch, choice: usize) {
        let remove = move |session: &Session| {
            let listed = session.client.versions(None)?;
            let chosen = choice.checked_rem(listed.len()).map(|at| &listed[at..=at]);
            session.give_up(chosen.unwrap_or_default(), Event::VersionRemoved)
        };
        self.run(launch, "rm", remove).await;
    }

    /// `dhtfs forget`. An owner who `accepts` gives `--accept`, unless there has been a theft.
    pub async fn forget(&self, launch: Launch, policy: Policy, accepts: bool) {
        let forget = move |session: &Session| {
            session.review(accepts)?;
            session.client.ensure_current()?;
            let listed = session.client.versions(None)?;
            let now = session.now.to_zoned_datetime(TimeZone::UTC);
            let mut verdicts = session.client.judge(&policy, listed.clone(), &now, &())?;
            verdicts.retain(|verdict| verdict.reasons.is_empty());
            let doomed: Vec<Version> = verdicts.into_iter().map(|it| it.version).collect();
            let mut listed = listed;
            listed.retain(|version| !Backups::is_junk(version));
            for version in doomed.iter().filter(|version| !Backups::is_junk(version)) {
                let outcome =
                    (session.user.lock().backups).check_forgetting(&policy, version, &listed);
                session.judge(outcome);
            }
            session.give_up(&doomed, Event::VersionForgotten)
        };
        let Policy {
            last,
            daily,
            within,
            ..
        } = policy;
        let title = format!("forget (last {last}, daily {daily}, within {within:?})");
        self.run(launch, &title, forget).await;
    }

    /// `dhtfs ring set --copies`.
    pub async fn set_copies(&self, launch: Launch, copies: u8) {
        let set = move |session: &Session| {
            session.ring.refresh_settings()?;
            let before = session.ring.copies();
            session.ring.set_copies(authority(), copies);
            let after = session.ring.copies();
            if after != before {
                let event = if after > before {
                    Event::CopiesRaised
                } else {
                    Event::CopiesLowered
                };
                session.note(event, format!("the copies go from {before} to {after}"));
            }
            Ok(())
        };
        self.run(launch, "ring set", set).await;
    }

    /// `dhtfs prune`.
    pub async fn prune(&self, launch: Launch) {
        self.prune_in(launch, "prune", Sight::default()).await;
    }

    /// `dhtfs prune` on a new home, to which no node shows the `hidden` records and blocks.
    pub async fn prune_blindly(&self, launch: Launch, hidden: BTreeSet<BlockId>) {
        // An old client takes a closed device's void numbers for finished, pins among them. It does so
        // only when every holder answers, and one of them would show it a pin.
        let records = if launch.is_old {
            BTreeSet::new()
        } else {
            self.records()
        };
        let writable = records.difference(&hidden).copied().collect();
        let title = format!("prune without {} records or blocks", hidden.len());
        let sight = Sight {
            blind: Some(Arc::new(Blindness { hidden, writable })),
            ..Sight::default()
        };
        let home = self.add_home(usize::MAX);
        self.prune_in(Launch { home, ..launch }, &title, sight)
            .await;
    }

    /// The records on any disk.
    pub fn records(&self) -> BTreeSet<BlockId> {
        let state = self.world.lock();
        let keys = state.ledger.views.iter().flat_map(|view| view.keys());
        keys.filter(|(keyspace, _)| *keyspace == Keyspace::Records)
            .map(|(_, id)| *id)
            .collect()
    }

    async fn prune_in(&self, launch: Launch, title: &str, sight: Sight) {
        let prune = |session: &Session| {
            let blocks = session.client.prune(false, &())?.blocks;
            if blocks > 0 {
                session.note(Event::BlocksPruned, format!("{blocks} blocks are pruned"));
            }
            Ok(())
        };
        let now = self.now(launch.home);
        self.run_with(launch, title, now, sight, prune).await;
    }

    /// Retires the device at the index that `choose` gives, which may well be in use.
    pub async fn retire_device(
        &self,
        launch: Launch,
        choose: impl FnOnce(&[Device]) -> Option<usize> + Send + 'static,
    ) {
        let retire = move |session: &Session| {
            let devices = session.client.devices()?;
            let Some(device) = choose(&devices).map(|at| devices[at].id) else {
                return Ok(());
            };
            session.user.lock().backups.retired.insert(device);
            if devices.iter().any(|it| it.id == device && it.is_locked) {
                session.note(
                    Event::DeviceShutOut,
                    format!("device {device:.2} is locked"),
                );
            }
            session.client.retire_device(&device.to_string())?;
            session.note(
                Event::DeviceRetired,
                format!("device {device:.2} is retired"),
            );
            Ok(())
        };
        self.run(launch, "retire a device", retire).await;
    }

    /// `dhtfs retire --force`, with the credentials of the node that it runs beside.
    pub async fn retire_node(&self, launch: Launch, machine: usize) {
        let id = self.world.lock().machines[machine].id;
        let began = self.world.lock().ledger.now();
        let write_off = move |session: &Session| {
            let status = session.ring.status()?;
            // As the command does: the node might die before the request to retire it arrives.
            if status.node(id).is_some_and(|node| node.report.is_ok()) {
                return Ok(false);
            }
            if let Some(node) = status.node(id)
                && (status.last_copies_on(id) > 0 || status.may_depend_on(id))
            {
                let mut others = session.ring.members();
                others.retain(|member| member.id != id);
                let loss = status.new_loss(&node.member, LossCause::Retired);
                session.ring.record_losses(others, &[loss])?;
                session.note(
                    Event::LossRecorded,
                    format!("{machine} may have a last copy"),
                );
            }
            Ok(true)
        };
        let role = Role::Node;
        let title = format!("retire {machine}");
        if self.run(Launch { role, ..launch }, &title, write_off).await != Some(true) {
            return;
        }
        self.world.lock().ledger.retired_at.insert(machine, began);
        let answer = self.world.operate(launch.via, Request::Retire(id)).await;
        if matches!(answer, Some(Response::Done)) {
            (self.world.lock().ledger).note(Event::NodeRetired, format!("{machine} is retired"));
        }
    }

    /// Looks up `name`, as `dhtfs download` begins by doing.
    pub async fn resolve(&self, launch: Launch, name: &'static str) -> Option<Version> {
        let resolve = move |session: &Session| session.resolve(name);
        self.run(launch, &format!("find {name}"), resolve).await
    }
}

impl Session {
    /// The version that `name` gives, which must not be older than one that is listed and stands.
    pub fn resolve(&self, name: &str) -> Result<Version> {
        let mut listed = self.client.versions(Some(name.as_ref()))?;
        listed.retain(|version| !Backups::is_junk(version));
        let found = self.client.find(name.as_ref())?.version().unwrap().clone();
        if Backups::is_junk(&found) {
            return Ok(found);
        }
        self.note(Event::NameResolved, describe(&found));
        let outcome = self.user.lock().backups.check_name(&found, &listed);
        self.judge(outcome);
        Ok(found)
    }

    fn give_up(&self, versions: &[Version], event: Event) -> Result<()> {
        for version in versions.iter().filter(|version| !Backups::is_junk(version)) {
            self.user.lock().backups.uploads[Backups::serial_of(version)].is_given_up = true;
            self.note(event, format!("{}, and is given up", describe(version)));
        }
        self.client.remove(versions)
    }
}

fn describe(version: &Version) -> String {
    format!(
        "upload {} is {}, record {}, of device {:.2}",
        Backups::serial_of(version),
        version.title().display(),
        &version.id().to_string()[56..],
        version.device()
    )
}
