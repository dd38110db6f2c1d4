//! For tests: all that someone can try who has a locked home's files, and no kit.

use dhtfs_certs::SecretKey;
use dhtfs_rpc::{Grant, Record, sign_release};
use dhtfs_storage::{Block, BlockId, Claim};
use jiff::Timestamp;

use super::Client;
use crate::blocks::BlockSink;
use crate::catalog::entry::{Closure, MAY_PROPOSE, seal};
use crate::catalog::{Catalog, Decision, DeviceId, Entry, Pin, PinnedTree, Upload, Version};
use crate::content::{Link, store_reader};
use crate::device::UploadSequencer;
use crate::error::Result;

/// Signs what it likes with the key of a locked home's device.
pub struct Thief<'a> {
    client: &'a Client,
    catalog: &'a Catalog,
    key: SecretKey,
}

/// A version that passes for another of `like`'s series.
pub struct Junk<'a> {
    /// Gives the name, the host and the path.
    pub like: &'a Version,
    /// The upload number that it finishes.
    pub number: u64,
    /// Its counter.
    pub counter: u64,
    /// Its time.
    pub time: Timestamp,
    /// The bytes to store for it. With none, it has a link that leads nowhere.
    pub content: Option<Vec<u8>>,
}

impl<'a> Thief<'a> {
    /// Takes the keys of the home of `client`.
    pub fn new(client: &'a Client) -> Result<Self> {
        let catalog: &Catalog = client.catalog_or_create()?;
        let key: SecretKey = UploadSequencer::new(&client.home, &catalog.owner).key()?;
        catalog.sync()?;
        Ok(Self {
            client,
            catalog,
            key,
        })
    }

    /// Whether the home was locked when its keys were taken. If not, the thief is the owner.
    pub fn has_locked_keys(&self) -> bool {
        self.catalog.owner.is_locked()
    }

    /// The device.
    pub fn device(&self) -> DeviceId {
        DeviceId::of(&self.key)
    }

    /// The highest number that the device has finished.
    pub fn last_number(&self) -> u64 {
        self.catalog.local().history(self.device()).last()
    }

    /// Signs what only the owner may: a removal of every version, the retirement and closure of every
    /// device, and an acceptance of all records.
    pub fn pose_as_owner(&self) -> Result<()> {
        let index = self.catalog.local();
        let mut entries: Vec<Entry> =
            vec![Entry::Removed(index.kept().map(|it| it.id()).collect())];
        for (device, _) in index.devices() {
            let closure: Closure = Closure {
                device,
                last: 0,
                gaps: Vec::new(),
            };
            let accepted: Decision = Decision::Accepted {
                records: index.ids().copied().collect(),
                through: 1,
            };
            let closed: Decision = Decision::Closed([].into());
            entries.extend([
                Entry::Retired(device),
                Entry::Closed(closure),
                accepted.on(device),
                closed.on(device),
            ]);
        }
        self.put(entries)
    }

    /// Sends a record under a grant of all rights that the device has signed itself.
    pub fn grant_itself_rights(&self) -> Result<()> {
        let mut grant: Grant = Grant::new(&self.key, self.key.public(), !0);
        grant.owner = self.catalog.owner.public();
        let record: Record = Record {
            grant,
            epoch: 0,
            payload: vec![0; 512].into(),
        };
        self.catalog
            .put(vec![record.sign(&self.key)], None)
            .map(drop)
    }

    /// Asks each node to release all of the owner's claims. Returns how many requests were taken.
    pub fn release_everything(&self) -> Result<usize> {
        let owner: [u8; 32] = self.catalog.owner.public().0;
        let mut taken: usize = 0;
        self.client.ring.claimed(owner, &mut |node, rows| {
            let claims = rows
                .iter()
                .flat_map(|row| row.claims.iter().map(|claim| (row.id, claim.device)));
            let forged = claims.map(|(id, device)| {
                (
                    id,
                    Claim {
                        owner,
                        ..sign_release(&self.key, id, device, u64::MAX)
                    },
                )
            });
            taken += usize::from(
                self.client
                    .ring
                    .release(node, forged.collect())
                    .wait()
                    .is_ok(),
            );
            Ok(())
        })?;
        Ok(taken)
    }

    /// Cancels `numbers`, finished or not.
    pub fn cancel(&self, numbers: Vec<u64>) -> Result<()> {
        self.put([Entry::Cancelled(numbers)])
    }

    /// Ends every pin of the device under `number`, and pins a tree like that of `like` that is not there.
    pub fn unpin(&self, number: u64, like: &Version) -> Result<()> {
        let index = self.catalog.local();
        let standing = index.history(self.device()).pins.standing(u64::MAX);
        let tree: PinnedTree = PinnedTree {
            link: nowhere(like),
            name: like.upload.name.clone(),
            version: BlockId::MIN,
        };
        let pin: Pin = Pin {
            number,
            tree: Some(tree),
            unpins: standing.map(|(pin, _)| pin).collect(),
            more: Vec::new(),
        };
        self.put([Entry::Pin(pin.into())])
    }

    /// Signs a record of any kind and body.
    pub fn scribble(&self, kind: u8, body: &[u8]) -> Result<()> {
        let record: Block = seal(&self.catalog.owner, &self.key, MAY_PROPOSE, kind, body)?;
        self.catalog.put(vec![record], None).map(drop)
    }

    /// Stores and signs `versions`.
    pub fn add(&self, versions: Vec<Junk>) -> Result<()> {
        let mut entries: Vec<Entry> = Vec::new();
        for junk in versions {
            let link: Link = match &junk.content {
                Some(content) => self.store(content, junk.number)?,
                None => nowhere(junk.like),
            };
            entries.push(Entry::Version(Box::new(Upload {
                number: junk.number,
                counter: junk.counter,
                link,
                seconds: junk.time.as_second(),
                nanos: junk.time.subsec_nanosecond().unsigned_abs(),
                ..Upload::clone(&junk.like.upload)
            })));
        }
        self.put(entries)
    }

    fn store(&self, mut content: &[u8], number: u64) -> Result<Link> {
        let claim: Claim = Claim {
            owner: self.catalog.owner.public().0,
            device: self.device().0,
            number,
            release: None,
        };
        let sink = self.client.ring.sink(claim, None);
        let (link, _) = store_reader(&mut content, &self.catalog.owner.convergence(), &sink, &())?;
        sink.flush().map(|()| link)
    }

    fn put(&self, entries: impl IntoIterator<Item = Entry>) -> Result<()> {
        let records = entries
            .into_iter()
            .map(|entry| entry.seal(&self.catalog.owner, &self.key));
        self.catalog
            .put(records.collect::<Result<_>>()?, None)
            .map(drop)
    }
}

/// The root of `like` under a wrong key, which a careless walk would take for that root.
fn nowhere(like: &Version) -> Link {
    Link {
        key: [0; 32],
        ..like.link()
    }
}
