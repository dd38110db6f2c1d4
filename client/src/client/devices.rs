//! Listing the owner's devices, and retiring one that is lost.

use std::collections::{BTreeMap, BTreeSet};

use super::Client;
use super::attempt::if_writable;
use crate::catalog::DeviceId;
use crate::catalog::{Entry, Version};
use crate::device::UploadSequencer;
use crate::error::{Error, Result};
use crate::prefix::{NoMatch, find_by_prefix};
/// More than this many of one device are not counted.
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
    /// How many listed versions it made.
    pub versions: u64,
    /// The last of those.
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
            .claimed(catalog.owner.key().public().0, &mut |_, rows| {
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
                versions: 0,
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
                let both = device.latest.take().into_iter().chain([version]);
                device.latest = both.max_by_key(|it| (!it.is_recovered(), it.upload.number));
            }
        }
        Ok(devices.into_values().collect())
    }

    /// Gives up on the unfinished uploads of the device whose id starts with `prefix`, so that
    /// prune can free their blocks. Its versions stay. If it runs again, it is a new device.
    pub fn retire_device(&self, prefix: &str) -> Result<DeviceId> {
        let prefix: String = prefix.trim().to_ascii_lowercase();
        let ids = self.devices()?.into_iter().map(|device| device.id);
        match (find_by_prefix(ids, &prefix), self.catalog()?) {
            (Err(NoMatch::Unknown), _) | (_, None) => Err(Error::NoSuchDevice { prefix }),
            (Err(NoMatch::Ambiguous), _) => Err(Error::VagueDevice { prefix }),
            (Ok(device), Some(catalog)) => catalog
                .put_as_owner([Entry::Retired(device)])
                .map(|_| device),
        }
    }
}
