//! Listing the owner's devices, and retiring one that is lost.

use std::collections::{BTreeMap, BTreeSet};

use super::Client;
use super::attempt::if_writable;
use super::closing::close_retired;
use crate::catalog::{Catalog, Decision, DeviceId, Entry, Index, Version};
use crate::device::UploadSequencer;
use crate::error::{Error, Result};
use crate::prefix::{NoMatch, find_by_prefix};
/// The most unfinished uploads that are counted for one device.
const MAX_UNFINISHED: usize = 10_000;

/// One home that has uploaded for the owner.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Device {
    /// Its public key.
    pub id: DeviceId,
    /// Whether it is this home.
    pub is_this: bool,
    /// Whether it has been retired.
    pub is_retired: bool,
    /// Whether it is a locked home's, which cannot delete.
    pub is_locked: bool,
    /// Whether it is locked, and whatever it signs from now on is void.
    pub is_shut_out: bool,
    /// How many listed versions it made.
    pub versions: u64,
    /// How many of those the owner has yet to accept.
    pub pending: u64,
    /// The last listed version that it made, pending or not.
    pub latest: Option<Version>,
    /// Its uploads that are running or were interrupted, and that still claim blocks.
    pub unfinished: u64,
}

impl Client {
    /// Every device in the catalog or in the nodes' claims, by id.
    pub fn devices(&self) -> Result<Vec<Device>> {
        let Some(catalog) = self.catalog()? else {
            return Ok(Vec::new());
        };
        let index = self.view()?.index;
        let mut unfinished: BTreeMap<DeviceId, BTreeSet<u64>> = index
            .devices()
            .map(|(id, _)| (id, BTreeSet::new()))
            .collect();
        self.ring
            .claimed(catalog.owner.public().0, &mut |_, rows| {
                for claim in rows
                    .iter()
                    .flat_map(|row| &row.claims)
                    .filter(|claim| claim.is_live())
                {
                    let numbers = unfinished.entry(DeviceId(claim.device)).or_default();
                    let history = index.history(DeviceId(claim.device));
                    if !history.is_finished(claim.number)
                        && !history.voids(claim.number)
                        && numbers.len() < MAX_UNFINISHED
                    {
                        numbers.insert(claim.number);
                    }
                }
                Ok(())
            })?;
        let this = if_writable(UploadSequencer::new(&self.home, &catalog.owner).device(&index))?;
        let describe = |(id, numbers): (DeviceId, BTreeSet<u64>)| {
            let device = Device {
                id,
                is_this: Some(id) == this,
                is_retired: index.history(id).retired,
                is_locked: index.history(id).is_locked(),
                is_shut_out: (index.history(id).proposals.iter())
                    .any(|it| it.closures().next().is_some()),
                versions: 0,
                pending: 0,
                latest: None,
                unfinished: numbers.len() as u64,
            };
            (id, device)
        };
        let mut devices: BTreeMap<DeviceId, Device> =
            unfinished.into_iter().map(describe).collect();
        for version in index.versions() {
            if let Some(device) = devices.get_mut(&version.device()) {
                device.versions += 1;
                device.pending += u64::from(version.pending);
                let both = device.latest.take().into_iter().chain([version]);
                device.latest = both.max_by_key(|it| (!it.is_recovered(), it.upload.number));
            }
        }
        Ok(devices.into_values().collect())
    }

    /// Gives up on the unfinished uploads of the device whose id starts with `prefix`, so that
    /// prune can free their blocks. Its versions stay. If it runs again, it is a new device.
    ///
    /// A locked device is shut out: it cannot go on without the kit, and what it signs from now on is
    /// void.
    pub fn retire_device(&self, prefix: &str) -> Result<DeviceId> {
        self.ensure_may_delete()?;
        let device: Device = self.find_device(prefix)?;
        let catalog: &Catalog = self.catalog_or_create()?;
        if device.is_locked {
            catalog.put_as_owner([Decision::Stopped { is_suspect: true }.on(device.id)])?;
            // With a holder away, a later prune does this.
            close_retired(catalog, |id| id == device.id)?;
        } else {
            catalog.put_as_owner([Entry::Retired(device.id)])?;
        }
        Ok(device.id)
    }

    /// The device whose id starts with `prefix`.
    pub fn find_device(&self, prefix: &str) -> Result<Device> {
        let prefix: String = prefix.trim().to_ascii_lowercase();
        let devices: Vec<Device> = self.devices()?;
        let found = find_by_prefix(devices.iter().map(|device| device.id), &prefix);
        if let Err(NoMatch::Ambiguous) = found {
            return Err(Error::VagueDevice { prefix });
        }
        let is_found = |device: &Device| found.as_ref().is_ok_and(|id| *id == device.id);
        devices
            .into_iter()
            .find(is_found)
            .ok_or(Error::NoSuchDevice { prefix })
    }

    /// The versions, of any name, that `device` signed after `last_good`. If that is a version from
    /// before the device was locked, they are all of its versions.
    ///
    /// The device's own numbers give the order, so no thief can have an earlier version counted here.
    pub fn signed_after(&self, device: DeviceId, last_good: &Version) -> Result<Vec<Version>> {
        let index = self.view()?.index;
        let after: u64 = last_good_number(&index, device, last_good)?;
        let is_later =
            |it: &Version| it.device() == device && !(1..=after).contains(&it.upload.number);
        Ok(index.shown().filter(is_later).collect())
    }

    /// Removes and returns the versions that a locked device [signed after](Self::signed_after)
    /// `last_good`. Any that come to light later are never accepted.
    pub fn disown_after(&self, device: DeviceId, last_good: &Version) -> Result<Vec<Version>> {
        let index = self.view()?.index;
        let number: u64 = last_good_number(&index, device, last_good)?;
        if !index.history(device).is_locked() {
            let title = last_good.title();
            return Err(Error::NotOfDevice { title, device });
        }
        self.catalog_or_create()?
            .put_as_owner([Decision::LastGood { number }.on(device)])?;
        let junk: Vec<Version> = self.signed_after(device, last_good)?;
        self.remove(&junk)?;
        Ok(junk)
    }
}

/// The number of `version` on `device`, or 0 if it is from before that device was locked and the device
/// has gone on with its name and host.
fn last_good_number(index: &Index, device: DeviceId, version: &Version) -> Result<u64> {
    let proposals = index.history(device).proposals.as_ref();
    let granted: Option<i64> = proposals.and_then(|it| it.granted);
    let mut later = index.recorded_of(&version.upload.name).iter();
    let is_continued: bool = later.any(|it| it.device() == device && it.host() == version.host());
    if version.device() == device {
        Ok(version.upload.number)
    } else if is_continued && granted.is_some_and(|at| version.time().as_second() <= at) {
        Ok(0)
    } else {
        let title = version.title();
        Err(Error::NotOfDevice { title, device })
    }
}
