//! Voiding what retired devices have not finished, so that their claims can be released.

use std::collections::BTreeSet;

use dhtfs_storage::{Block, BlockId};

use crate::catalog::{
    Catalog, Decision, DeviceId, Entry, History, Ids, Index, MAX_LISTED, Proposals, View,
};
use crate::error::Result;

/// Closes the retired devices that are `wanted`, and returns those for which every holder of the
/// catalog now knows so. With a holder away it returns none.
///
/// The retirement reaches every holder before they are read. So a version that the closure
/// misses was written after that, and its uploader, who reads after writing, acknowledged nothing.
pub(super) fn close_retired(
    catalog: &Catalog,
    wanted: impl Fn(DeviceId) -> bool,
) -> Result<BTreeSet<DeviceId>> {
    let (devices, retirements): (BTreeSet<DeviceId>, Vec<Entry>) = (catalog.local().devices())
        .filter(|(device, history)| history.retired && wanted(*device))
        .map(|(device, history)| (device, retirement(device, history)))
        .unzip();
    if devices.is_empty() || !catalog.put_on_all_holders(retirements)? {
        return Ok(BTreeSet::new());
    }
    let View {
        index,
        complete: true,
        ..
    } = catalog.sync()?
    else {
        return Ok(BTreeSet::new());
    };
    let mut closures: Vec<Entry> = Vec::new();
    for &device in &devices {
        let history: &History = index.history(device);
        match &history.proposals {
            Some(proposals) => closures.extend(locked_closure(catalog, &index, device, proposals)?),
            None if history.closures.is_empty() => {
                closures.extend(history.closure(device).map(Entry::Closed))
            }
            None => closures.extend(history.closures.iter().cloned().map(Entry::Closed)),
        }
    }
    if catalog.put_on_all_holders(closures)? {
        Ok(devices)
    } else {
        Ok(BTreeSet::new())
    }
}

fn retirement(device: DeviceId, history: &History) -> Entry {
    match &history.proposals {
        Some(proposals) => Decision::Stopped {
            is_suspect: proposals.is_suspect,
        }
        .on(device),
        None => Entry::Retired(device),
    }
}

/// The records that keep a locked device's versions so far and void any later one. Its numbers prove
/// nothing, so the versions are named by their ids. A closure that exists is repeated.
fn locked_closure(
    catalog: &Catalog,
    index: &Index,
    device: DeviceId,
    proposals: &Proposals,
) -> Result<Vec<Entry>> {
    let lists: Vec<Ids> = match proposals.closures().next() {
        Some(lists) => lists.into_iter().cloned().collect(),
        None => {
            let versions: Vec<BlockId> = proposals
                .versions()
                .filter(|id| !index.is_removed(*id))
                .collect();
            versions
                .chunks(MAX_LISTED)
                .map(|ids| ids.iter().copied().collect())
                .collect()
        }
    };
    let mut entries: Vec<Entry> = lists
        .into_iter()
        .map(|list| Decision::Kept(list).on(device))
        .collect();
    let ids: Ids = catalog
        .sign(entries.clone())?
        .iter()
        .map(Block::id)
        .collect();
    entries.push(Decision::Closed(ids).on(device));
    Ok(entries)
}
