//! Finds a small file by its key in the packs of earlier uploads, whatever its name is now.
//!
//! Which pack holds a file depends on the upload that first met it, so packing a moved file anew would
//! send it again. Each upload therefore saves where its small files lie, in `cache/trees/`. If that
//! is lost, the pages of the name's last version tell the same.
//!
//! An index gives only hints: a pack is used only once the sink has claimed it.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::io;
use std::path::{Path, PathBuf};

use dhtfs_storage::BlockId;
use sha2::{Digest, Sha256};

use super::StoreOptions;
use super::cache::files::index_path;
use crate::blocks::{BlockSink, BlockSource, Progress};
use crate::content::extent::Extent;
use crate::content::pack::{Identity, Location, MAX_PACKED_BYTES, MemberRef};
use crate::content::seal::BlockRef;
use crate::content::{Convergence, Link};
use crate::error::{Error, Result};
use crate::spill::{BlockSet, Pair, Scratch, SortedFile, SpillMap};
use crate::tree::read::browse::open;
use crate::tree::read::walk::{Event, Walk};

const KEY_BYTES: usize = 16;
const VALUE_BYTES: usize = 44;
const LABEL: &[u8] = b"dhtfs-pack-index-v1";
const EXTENSION: &str = "packs";
/// How many indexes of other names are searched, the largest first.
const MAX_OTHER_INDEXES: usize = 7;
/// An index's packs are claimed one by one up to this many. Then all are, to save round trips.
const MAX_SINGLE_CLAIMS: usize = 16;
const CLAIM_BATCH: usize = 8192;
/// A pack that wastes less than this is not worth sending again.
const MIN_WASTED_BYTES: u32 = 32 << 10;
const PAGES_AHEAD_BYTES: usize = 4 << 20;

type Key = [u8; KEY_BYTES];
type Saved = SortedFile<KEY_BYTES, VALUE_BYTES>;
type Members = SpillMap<KEY_BYTES, VALUE_BYTES>;

/// The packs of which a name's last version needs less than half. Their files are packed anew, which
/// bounds the waste and costs at most as much again as the changes did.
pub(super) struct SparsePacks(BlockSet);

impl SparsePacks {
    pub fn contains(&self, pack: BlockId) -> Result<bool> {
        Ok(self.0.get(pack.as_bytes())?.is_some())
    }
}

/// The index that a name's last upload saved, and what follows from it.
pub(super) struct LastIndex {
    path: Option<PathBuf>,
    saved: Option<Saved>,
    pub sparse: SparsePacks,
}

impl LastIndex {
    pub fn open(options: &StoreOptions, source: &Path, convergence: &Convergence) -> Result<Self> {
        let name = options.name.as_deref().unwrap_or(source.as_os_str());
        let cache: Option<&Path> = options.cache.as_deref().filter(|_| options.packs);
        let path: Option<PathBuf> =
            cache.map(|cache| index_path(cache, name, convergence, EXTENSION));
        let saved: Option<Saved> = path.as_ref().and_then(|path| Saved::open(path, LABEL));

        let scratch: Scratch = options.scratch();
        // For each pack, the bytes that no member takes, and then its length.
        let mut unused: SpillMap<32, 8> = SpillMap::new(&scratch);
        for (_, value) in saved.iter().flat_map(Saved::iter).map_while(io::Result::ok) {
            let Location {
                pack,
                pack_bytes,
                bytes,
                ..
            } = decode(&value);
            let before: u32 = unused
                .get(pack.as_bytes())?
                .map_or(pack_bytes, |value| number(&value, 0));
            let value: u64 = u64::from(before.saturating_sub(bytes)) | u64::from(pack_bytes) << 32;
            unused.insert(*pack.as_bytes(), value.to_le_bytes());
        }
        let mut sparse: SparsePacks = SparsePacks(BlockSet::new(&scratch));
        for pair in unused.iter() {
            let (pack, value): Pair<32, 8> = pair?;
            let wasted: u32 = number(&value, 0);
            if wasted >= MIN_WASTED_BYTES && wasted > number(&value, 4) / 2 {
                sparse.0.insert(pack, []);
            }
        }
        Ok(Self {
            path,
            saved,
            sparse,
        })
    }
}

/// Where the small files of this upload lie, and where those of earlier ones did.
pub(super) struct PackIndex<'a> {
    options: &'a StoreOptions,
    progress: &'a dyn Progress,
    last: &'a LastIndex,
    members: Members,
    /// Opened when the first file has to be looked for.
    earlier: Option<Vec<Earlier<'a>>>,
    /// For each pack that has been claimed, whether the ring has it.
    claimed: SpillMap<32, 1>,
}

struct Earlier<'a> {
    members: EarlierMembers<'a>,
    single_claims: usize,
}

enum EarlierMembers<'a> {
    Last(&'a Saved),
    Other(Saved),
    FromPages(Members),
}

impl<'a> PackIndex<'a> {
    pub fn new(options: &'a StoreOptions, last: &'a LastIndex, progress: &'a dyn Progress) -> Self {
        let scratch: Scratch = options.scratch();
        Self {
            options,
            progress,
            last,
            members: SpillMap::new(&scratch),
            earlier: None,
            claimed: SpillMap::new(&scratch),
        }
    }

    pub fn is_in_use(&self) -> bool {
        self.options.packs
    }

    /// Notes the only extent of a file, whose block the sink has.
    pub fn note(&mut self, extent: &Extent) {
        if let Some((key, value)) = encode(extent).filter(|_| self.is_in_use()) {
            self.members.insert(key, value);
        }
    }

    /// An extent with the file's bytes, in a block that `sink` has claimed.
    pub fn find(&mut self, identity: &Identity, sink: &dyn BlockSink) -> Result<Option<Extent>> {
        let key: Key = key_of(&identity.key);
        if let Some(value) = self.members.get(&key)? {
            return Ok(Some(extent_at(decode(&value), identity)));
        }
        if self.earlier.is_none() {
            self.earlier = Some(self.open_earlier()?);
        }
        for earlier in self.earlier.iter_mut().flatten() {
            let Some(location) = earlier.members.get(&key) else {
                continue;
            };
            if self.last.sparse.contains(location.pack)? {
                return Ok(None);
            }
            if earlier.claim(location.pack, &mut self.claimed, &self.last.sparse, sink)? {
                return Ok(Some(extent_at(location, identity)));
            }
        }
        Ok(None)
    }

    /// Replaces the name's index. If that fails, the next upload reads pages in its place.
    pub fn save(&self) {
        let Some(path) = self.last.path.as_ref().filter(|_| !self.options.dry_run) else {
            return;
        };
        let members = self
            .members
            .iter()
            .map(|pair| pair.map_err(io::Error::other));
        if let Err(cause) = Saved::save(path, LABEL, members) {
            tracing::debug!(%cause, "the index of packs is not saved");
        }
    }

    fn open_earlier(&self) -> Result<Vec<Earlier<'a>>> {
        let mut all: Vec<EarlierMembers> = Vec::new();
        match (&self.last.saved, &self.options.previous) {
            (Some(saved), _) => all.push(EarlierMembers::Last(saved)),
            (None, Some(previous)) => {
                all.push(EarlierMembers::FromPages(
                    self.read_pages(&*previous.source, &previous.link)?,
                ));
            }
            (None, None) => {}
        }
        let others: Vec<PathBuf> = self.last.path.as_deref().map(others).unwrap_or_default();
        all.extend(
            others
                .iter()
                .filter_map(|path| Saved::open(path, LABEL))
                .map(EarlierMembers::Other),
        );
        Ok(all
            .into_iter()
            .map(|members| Earlier {
                members,
                single_claims: 0,
            })
            .collect())
    }

    /// The small files in those pages of a tree that can be read.
    fn read_pages(&self, source: &dyn BlockSource, link: &Link) -> Result<Members> {
        let mut members: Members = SpillMap::new(&self.options.scratch());
        let Ok(top) = open(source, link) else {
            return Ok(members);
        };
        let mut walk: Walk = Walk::reading_ahead(source, &top, PAGES_AHEAD_BYTES);
        while let Some(event) = walk.next() {
            if self.progress.cancelled() {
                return Err(Error::Interrupted);
            }
            if let Event::Extent(extent) = event
                && let Some((key, value)) = encode(&extent)
            {
                members.insert(key, value);
            }
        }
        Ok(members)
    }
}

impl Earlier<'_> {
    /// Whether the ring has `pack`, which is claimed if it has not been.
    fn claim(
        &mut self,
        pack: BlockId,
        claimed: &mut SpillMap<32, 1>,
        sparse: &SparsePacks,
        sink: &dyn BlockSink,
    ) -> Result<bool> {
        if let Some([is_held]) = claimed.get(pack.as_bytes())? {
            return Ok(is_held == 1);
        }
        let mut batch: BTreeSet<BlockId> = [pack].into();
        let claim_batch = |batch: &mut BTreeSet<BlockId>, claimed: &mut SpillMap<32, 1>| {
            let ids: Vec<BlockId> = std::mem::take(batch).into_iter().collect();
            for (id, is_held) in ids.iter().zip(sink.claim(&ids)?) {
                claimed.insert(*id.as_bytes(), [u8::from(is_held)]);
            }
            Ok::<(), Error>(())
        };
        self.single_claims += 1;
        if self.single_claims == MAX_SINGLE_CLAIMS {
            for Location { pack, .. } in self.members.locations() {
                if claimed.get(pack.as_bytes())?.is_none() && !sparse.contains(pack)? {
                    batch.insert(pack);
                }
                if batch.len() >= CLAIM_BATCH {
                    claim_batch(&mut batch, claimed)?;
                }
            }
        }
        claim_batch(&mut batch, claimed)?;
        Ok(claimed.get(pack.as_bytes())? == Some([1]))
    }
}

impl EarlierMembers<'_> {
    /// What cannot be read is not there.
    fn get(&self, key: &Key) -> Option<Location> {
        let value: Option<[u8; VALUE_BYTES]> = match self {
            Self::Last(saved) => saved.get(key).ok()?,
            Self::Other(saved) => saved.get(key).ok()?,
            Self::FromPages(members) => members.get(key).ok()?,
        };
        value.as_ref().map(decode)
    }

    fn locations(&self) -> impl Iterator<Item = Location> {
        let pairs: Box<dyn Iterator<Item = Pair<KEY_BYTES, VALUE_BYTES>>> = match self {
            Self::Last(saved) => Box::new(saved.iter().map_while(io::Result::ok)),
            Self::Other(saved) => Box::new(saved.iter().map_while(io::Result::ok)),
            Self::FromPages(members) => Box::new(members.iter().map_while(Result::ok)),
        };
        pairs.map(|(_, value)| decode(&value))
    }
}

/// The largest indexes beside the one at `own`.
fn others(own: &Path) -> Vec<PathBuf> {
    let entries = own
        .parent()
        .into_iter()
        .flat_map(std::fs::read_dir)
        .flatten();
    let mut paths: Vec<PathBuf> = entries
        .map_while(io::Result::ok)
        .map(|it| it.path())
        .collect();
    paths.retain(|path| path != own && path.extension() == own.extension());
    paths.sort_by_cached_key(|path| Reverse(path.metadata().map_or(0, |it| it.len())));
    paths.truncate(MAX_OTHER_INDEXES);
    paths
}

/// The index is not sealed, so it has a hash of each key.
fn key_of(key: &[u8; 32]) -> Key {
    let hash = Sha256::digest(key);
    std::array::from_fn(|at| hash[at])
}

/// A small file that format 1 gave a block of its own is entered with a pack of no length, so that
/// it is not sent again either.
fn encode(extent: &Extent) -> Option<Pair<KEY_BYTES, VALUE_BYTES>> {
    let (key, location): (&[u8; 32], Location) = match extent {
        Extent::Packed(member) => (&member.identity.key, member.location),
        Extent::Chunk(block) if block.length as usize <= MAX_PACKED_BYTES => (
            &block.key,
            Location {
                pack: block.id,
                pack_bytes: 0,
                offset: 0,
                bytes: 0,
            },
        ),
        _ => return None,
    };
    let mut value: [u8; VALUE_BYTES] = [0; VALUE_BYTES];
    value[..32].copy_from_slice(location.pack.as_bytes());
    let numbers: [u32; 3] = [location.pack_bytes, location.offset, location.bytes];
    value[32..].copy_from_slice(numbers.map(u32::to_le_bytes).as_flattened());
    Some((key_of(key), value))
}

fn decode(value: &[u8; VALUE_BYTES]) -> Location {
    Location {
        pack: BlockId::from_bytes(std::array::from_fn(|at| value[at])),
        pack_bytes: number(value, 32),
        offset: number(value, 36),
        bytes: number(value, 40),
    }
}

fn extent_at(location: Location, identity: &Identity) -> Extent {
    if location.pack_bytes == 0 {
        Extent::Chunk(BlockRef {
            id: location.pack,
            key: identity.key,
            length: identity.length,
        })
    } else {
        Extent::Packed(MemberRef {
            location,
            identity: *identity,
        })
    }
}

fn number(bytes: &[u8], at: usize) -> u32 {
    u32::from_le_bytes(std::array::from_fn(|index| bytes[at + index]))
}
