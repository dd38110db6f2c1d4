//! This home as a device: it numbers its uploads, and finishes each number exactly once.
//!
//! A number is open from its issue until a record that finishes it is on this disk. From then
//! on that record is sent, as often as it takes, and no other is ever signed for the number.

mod counters;
mod handover;
mod pinning;
mod state;
#[cfg(test)]
mod tests;

use std::fs::File;
use std::path::{Path, PathBuf};

use dhtfs_certs::{SecretKey, file};
use dhtfs_home::Home;
use dhtfs_rpc::Record;
use dhtfs_storage::{Block, BlockId, Claim};

use self::state::{State, StateGuard};
use crate::catalog::{DeviceId, Entry, Index, MAX_LISTED, Upload};
use crate::content::Link;
use crate::environment::random;
use crate::error::{Error, Result};
use crate::owner::Owner;

/// Issues this home's upload numbers and signs the records that finish them. Its state is in
/// `keys/device/`, or in a locked home in `keys/locked-device/`.
pub(crate) struct UploadSequencer<'a> {
    home: Home,
    directory: PathBuf,
    owner: &'a Owner,
}

/// An upload whose number has been issued and not yet finished.
pub(crate) struct OpenUpload {
    pub device: DeviceId,
    pub number: u64,
    /// Whether the home had to become a new device to take it.
    pub renewed: bool,
    /// The pin whose tree's blocks it may inherit, by its number.
    pub inherits: Option<(u64, Link)>,
    keeper: Keeper,
}

/// Where the state lives that keeps a number from being finished twice.
enum Keeper {
    /// The home's files. The kernel's lock on `path` shows that the number's process is alive.
    Home { path: PathBuf, _lock: File },
    /// This process, which alone has the device's key.
    Memory(Box<SecretKey>),
}

impl OpenUpload {
    /// The only number of a device that is never saved, for a home that cannot be written.
    pub fn temporary() -> Result<Self> {
        let key = SecretKey::from_seed(random()?)?;
        Ok(Self {
            device: DeviceId::of(&key),
            number: 1,
            renewed: false,
            inherits: None,
            keeper: Keeper::Memory(key.into()),
        })
    }

    /// Whether the home's last upload may have been as another device.
    pub fn is_new_device(&self) -> bool {
        self.renewed || matches!(self.keeper, Keeper::Memory(_))
    }

    /// Gives up a number for which no version was signed. No later command can cancel a
    /// temporary device's, so that yields the record to send now.
    pub fn abandon(self, owner: &Owner) -> Result<Option<Block>> {
        match &self.keeper {
            Keeper::Home { .. } => Ok(None),
            Keeper::Memory(key) => Entry::Cancelled(vec![self.number])
                .seal(owner, key)
                .map(Some),
        }
    }

    pub fn claim(&self, owner: &Owner) -> Claim {
        let owner = owner.public().0;
        let device = self.device.0;
        Claim {
            owner,
            device,
            number: self.number,
            release: None,
        }
    }
}

impl Drop for OpenUpload {
    fn drop(&mut self) {
        if let Keeper::Home { path, .. } = &self.keeper {
            // A file left behind is unlocked, which says the same.
            let _ = std::fs::remove_file(path);
        }
    }
}

/// The records of a finished upload.
pub(crate) struct Signed {
    pub version: Block,
    /// Signed just before, under the number of the upload's claims.
    pub pin: Option<Block>,
}

/// The signed records that were waiting at one moment.
#[derive(Default)]
pub(crate) struct Outbox {
    pub sendable: Vec<Block>,
    /// Versions whose claims may have been released.
    spoiled: Vec<Block>,
}

impl<'a> UploadSequencer<'a> {
    pub fn new(home: &Path, owner: &'a Owner) -> Self {
        let home: Home = Home::at(home);
        let directory: PathBuf = if owner.is_locked() {
            home.locked_device()
        } else {
            home.device()
        };
        Self {
            home,
            directory,
            owner,
        }
    }

    /// This home's device, if it has issued a number and may go on.
    pub fn device(&self, index: &Index) -> Result<Option<DeviceId>> {
        let state: State = match self.open(index) {
            Err(Error::NeedsKit) => return Ok(None),
            opened => opened?.state,
        };
        Ok(Some(DeviceId::of(&state.key()?)).filter(|_| state.next > 1))
    }

    /// Takes the next number. An upload that `inherits` under a name chooses that name's pin.
    pub fn issue(&self, index: &Index, inherits: Option<&[u8]>) -> Result<OpenUpload> {
        let mut guard = self.open(index)?;
        let device = DeviceId::of(&guard.state.key()?);
        let number = guard.state.next;
        let path = self.lock_path(device, number);
        let open_upload = OpenUpload {
            device,
            number,
            renewed: guard.renewed,
            inherits: inherits
                .and_then(|name| pinning::choose(index.history(device), &guard.state, name)),
            keeper: Keeper::Home {
                _lock: file::lock(&path)?,
                path,
            },
        };
        guard.state.next += 1;
        guard.state.open.push(number);
        guard.save()?;
        Ok(open_upload)
    }

    /// Signs the version that finishes `open_upload` and puts it in the outbox. `upload` is given
    /// the highest counter that this home has given to `name`, and runs while no other process can
    /// sign. With `pins`, a pin of its tree finishes the number, and the version takes the next free one.
    pub fn finish(
        &self,
        open_upload: &OpenUpload,
        index: &Index,
        name: &[u8],
        pins: bool,
        upload: impl FnOnce(u64) -> Upload,
    ) -> Result<Signed> {
        if let Keeper::Memory(key) = &open_upload.keeper {
            let upload = upload(self.last_counter(name, &[]));
            let version: Block = Entry::Version(upload.into()).seal(self.owner, key)?;
            return Ok(Signed { version, pin: None });
        }
        let mut guard = self.open(index)?;
        let key = guard.state.key()?;
        if DeviceId::of(&key) != open_upload.device
            || !guard.state.open.contains(&open_upload.number)
        {
            return Err(Error::Superseded);
        }
        let upload = upload(self.last_counter(name, &self.blocks(&guard)));
        let counter: u64 = upload.counter;
        let signed: Signed = if pins {
            self.sign_pinned(&mut guard.state, index, upload)?
        } else {
            let version: Block = Entry::Version(upload.into()).seal(self.owner, &key)?;
            guard.state.outbox.push(version.bytes().clone());
            Signed { version, pin: None }
        };
        // One save closes the number and queues its record, so that no crash can lead to a second
        // record for it.
        guard
            .state
            .open
            .retain(|number| *number != open_upload.number);

        guard.save()?;
        counters::raise(&self.home.device(), name, counter);
        Ok(signed)
    }

    /// The outbox has the counter of a version that was signed just before a crash.
    fn last_counter(&self, name: &[u8], outbox: &[Block]) -> u64 {
        let counter = |block: &Block| match Entry::open(self.owner, &Record::parse(block.bytes())?)
        {
            Ok(Entry::Version(upload)) if upload.name == name => Some(upload.counter),
            _ => None,
        };
        let remembered: u64 = counters::last(&self.home.device(), name);
        outbox.iter().filter_map(counter).fold(remembered, u64::max)
    }

    /// Puts a record in the outbox that cancels the open numbers whose processes are gone.
    pub fn cancel_abandoned(&self, index: &Index) -> Result<()> {
        let mut guard = self.open(index)?;
        let key = guard.state.key()?;
        let abandoned: Vec<u64> = self.abandoned(&guard.state)?;
        if abandoned.is_empty() {
            return Ok(());
        }
        for &number in &abandoned {
            file::remove(&self.lock_path(DeviceId::of(&key), number))?;
        }
        guard
            .state
            .open
            .retain(|number| !abandoned.contains(number));
        let record = Entry::Cancelled(abandoned).seal(self.owner, &key)?;
        guard.state.outbox.push(record.into_bytes());
        guard.save()
    }

    /// This home's device, if it keeps blocks that only a further record of its own would let go: it
    /// has an abandoned number, or pins a removed version. Asking writes nothing.
    pub fn device_holding_space(&self, index: &Index) -> Result<Option<DeviceId>> {
        let guard: StateGuard = self.open(index)?;
        let device: DeviceId = DeviceId::of(&guard.state.key()?);
        let mut pins = index.history(device).pins.standing(u64::MAX);
        let holds_space: bool = pins.any(|(_, tree)| index.is_removed(tree.version))
            || !self.abandoned(&guard.state)?.is_empty();
        Ok(holds_space.then_some(device))
    }

    /// The open numbers whose processes are gone. Call it under the device's lock.
    fn abandoned(&self, state: &State) -> Result<Vec<u64>> {
        let device: DeviceId = DeviceId::of(&state.key()?);
        let mut abandoned: Vec<u64> = Vec::new();
        for &number in state.open.iter().take(MAX_LISTED) {
            let path: PathBuf = self.lock_path(device, number);
            if !file::is_locked(&path)? {
                abandoned.push(number);
            }
        }
        Ok(abandoned)
    }

    /// The signed records that the ring has not acknowledged.
    pub fn outbox(&self, index: &Index) -> Result<Outbox> {
        let blocks: Vec<Block> = self.blocks(&StateGuard::open(&self.directory)?);
        let spoiled: Vec<BlockId> = blocks
            .iter()
            .flat_map(|block| self.spoiled_by(index, block))
            .collect();
        let (spoiled, sendable) = blocks
            .into_iter()
            .partition(|block| spoiled.contains(&block.id()));
        Ok(Outbox { sendable, spoiled })
    }

    /// Forgets these records, once the ring has those that are sendable.
    pub fn sent(&self, outbox: &Outbox) -> Result<()> {
        let mut guard = StateGuard::open(&self.directory)?;
        let before = guard.state.outbox.len();
        let done = outbox.sendable.iter().chain(&outbox.spoiled);
        (guard.state.outbox).retain(|bytes| done.clone().all(|block| block.bytes() != bytes));
        if guard.state.outbox.len() < before {
            guard.save()
        } else {
            Ok(())
        }
    }

    /// Gives this home a new device key in place of `device`, whose numbers a copy of the home has
    /// used or a prune has voided.
    pub fn rotate_device(&self, device: DeviceId) -> Result<()> {
        let mut guard = StateGuard::open(&self.directory)?;
        if DeviceId::of(&guard.state.key()?) != device {
            return Ok(());
        }
        guard.state.renew()?;
        guard.save()
    }

    /// Locks and loads the state. If `index` has a record of this device that the state does not
    /// know of, the home was copied or rolled back, and becomes a new device. `index` was read
    /// before the lock was taken, so it cannot be ahead for any other reason.
    fn open(&self, index: &Index) -> Result<StateGuard> {
        let mut guard = StateGuard::open(&self.directory)?;
        let history = index.history(DeviceId::of(&guard.state.key()?));
        if history.retired
            || history.last() >= guard.state.next
            || guard
                .state
                .open
                .iter()
                .any(|number| history.is_finished(*number))
        {
            guard.state.renew()?;
            guard.renewed = true;
        }
        self.ensure_granted(&mut guard).map(|()| guard)
    }

    /// The records that must not be sent if `block`'s number is spoiled. A pin takes its version
    /// along, whose claims are under the pin's number.
    fn spoiled_by(&self, index: &Index, block: &Block) -> Vec<BlockId> {
        let Some(record) = Record::parse(block.bytes()) else {
            return vec![block.id()];
        };
        let history = index.history(DeviceId(record.grant.device.0));
        let is_spoiled = |number: u64| history.is_spoiled(number, Some(block.id()));
        match Entry::open(self.owner, &record) {
            Ok(Entry::Version(upload)) if is_spoiled(upload.number) => vec![block.id()],
            Ok(Entry::Pin(pin)) if is_spoiled(pin.number) => pin
                .tree
                .map(|tree| tree.version)
                .into_iter()
                .chain([block.id()])
                .collect(),
            _ => Vec::new(),
        }
    }

    fn blocks(&self, guard: &StateGuard) -> Vec<Block> {
        let outbox = guard.state.outbox.iter().cloned();
        outbox
            .map(|bytes| Block::record(self.owner.address(), bytes))
            .collect()
    }

    fn lock_path(&self, device: DeviceId, number: u64) -> PathBuf {
        self.directory.join(format!("upload-{device:.16}-{number}"))
    }
}
