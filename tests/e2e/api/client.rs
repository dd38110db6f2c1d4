//! Every documented item of `dhtfs-client` in format 1's release, with its signature.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::{OsStr, OsString};
use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::io;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use dhtfs_client::*;

macro_rules! implements {
    ($type:ty: $($bound:path),+) => {{
        fn check<T: $($bound +)+>() {}
        check::<$type>();
    }};
}

fn is<T>(_: T) {}

fn any_link() {
    let _ = |value: AnyLink| match value {
        AnyLink::Fixed(it) => is::<Link>(it),
        AnyLink::Published(it) => is::<PublishedLink>(it),
        _ => {}
    };
    let _: fn(&[u8]) -> Result<Option<(AnyLink, &[u8])>> = AnyLink::split;
    implements!(AnyLink: Clone, Copy, Debug, Eq, PartialEq, RefUnwindSafe, Send, Sync, Unpin, UnwindSafe);
}

fn block_id() {
    let _: fn([u8; 32]) -> BlockId = BlockId::from_bytes;
    let _: fn(&BlockId) -> &[u8; 32] = BlockId::as_bytes;
    let _: fn(&BlockId) -> Option<BlockId> = BlockId::next;
    let _: fn(&[u8]) -> BlockId = BlockId::of;
    let _: fn(&BlockId) -> [u8; 16] = BlockId::address;
    implements!(BlockId: Clone, Copy, Debug, Display, Eq, FromStr, Hash, Ord, Send, Sync);
}

fn change() {
    let _ = |value: Change| match value {
        Change::Added => {}
        Change::Removed => {}
        Change::Modified => {}
        Change::TypeChanged => {}
        Change::Metadata => {}
    };
    implements!(Change: Clone, Copy, Debug, Eq, PartialEq, RefUnwindSafe, Send, Sync, Unpin, UnwindSafe);
}

fn checked() {
    let _ = |Checked {
                 sources,
                 damaged,
                 blocks,
                 under_replicated,
                 damage,
                 ..
             }| {
        let _: u64 = sources;
        let _: u64 = damaged;
        let _: u64 = blocks;
        let _: u64 = under_replicated;
        let _: Vec<Damage> = damage;
    };
    implements!(Checked: Debug, Default, Send, Sync, Unpin);
}

fn client() {
    let _: fn(&Client, Option<Selection>, bool, &dyn Progress) -> Result<Checked> = Client::check;
    let _: fn(&Client) -> Result<Vec<Device>> = Client::devices;
    let _: fn(&Client, &str) -> Result<DeviceId> = Client::retire_device;
    let _: fn(&Client, bool, &dyn Progress) -> Result<Pruned> = Client::prune;
    let _: fn(&Client, &str, &Selection, &dyn Progress) -> Result<Published> = Client::publish;
    let _: fn(&Client, &str) -> Result<()> = Client::withdraw;
    let _: fn(&Client) -> Result<Vec<Publication>> = Client::publications;
    let _: fn(&Client, AnyLink) -> Result<Link> = Client::follow;
    let _: fn(&Client, &OsStr) -> Result<Selection> = Client::find;
    let _: fn(&Client, &Selection) -> Result<Node> = Client::stat;
    let _: fn(&Client, &Selection, &Path, bool, &dyn Progress) -> Result<Restored> =
        Client::download;
    let _: fn(
        &Client,
        &Selection,
        u64,
        Option<u64>,
        &mut dyn io::Write,
        &dyn Progress,
    ) -> Result<u64> = Client::read;
    fn _list(
        it: &Client,
        directory: &Directory,
        each: impl FnMut(Result<Entry>) -> Result<()>,
    ) -> Result<()> {
        Client::list(it, directory, each)
    }
    fn _diff(
        it: &Client,
        old: &Selection,
        new: &Selection,
        each: impl FnMut(&[u8], Change, &Content) -> Result<()>,
    ) -> Result<()> {
        Client::diff(it, old, new, each)
    }
    let _: fn(&Client, &OsStr, Input<'_>, &UploadOptions, &dyn Progress) -> Result<Uploaded> =
        Client::upload;
    fn _open(home: impl Into<PathBuf>) -> Result<Client> {
        Client::open(home)
    }
    let _: fn(&Client, Option<&OsStr>) -> Result<Vec<Version>> = Client::versions;
    fn _select(it: &Client, targets: &[impl AsRef<OsStr>]) -> Result<Vec<Version>> {
        Client::select(it, targets)
    }
    let _: fn(&Client, &[Version]) -> Result<()> = Client::remove;
    let _: fn(&Client) -> Result<()> = Client::ensure_current;
    implements!(Client: Send, Sync, Unpin);
}

fn content() {
    let _ = |value: Content| match value {
        Content::File(it) => is::<File>(it),
        Content::Directory(it) => is::<Directory>(it),
        Content::Symlink(it) => is::<Vec<u8>>(it),
        Content::Fifo => {}
        Content::Socket => {}
        Content::CharDevice { major, minor } => {
            is::<u32>(major);
            is::<u32>(minor);
        }
        Content::BlockDevice { major, minor } => {
            is::<u32>(major);
            is::<u32>(minor);
        }
    };
    let _: fn(&Content) -> u64 = Content::size;
    let _: fn(&Content) -> Totals = Content::totals;
    implements!(Content: Clone, Debug, Eq, PartialEq, RefUnwindSafe, Send, Sync, Unpin, UnwindSafe);
}

fn damage() {
    let _ = |Damage {
                 version,
                 path,
                 cause,
                 ..
             }| {
        let _: Option<Version> = version;
        let _: PathBuf = path;
        let _: Error = cause;
    };
    implements!(Damage: Debug, Send, Sync, Unpin);
}

fn device() {
    let _ = |Device {
                 id,
                 is_this,
                 is_retired,
                 versions,
                 latest,
                 unfinished,
                 ..
             }| {
        let _: DeviceId = id;
        let _: bool = is_this;
        let _: bool = is_retired;
        let _: u64 = versions;
        let _: Option<Version> = latest;
        let _: u64 = unfinished;
    };
    implements!(Device: Clone, Debug, RefUnwindSafe, Send, Sync, Unpin, UnwindSafe);
}

fn device_id() {
    implements!(DeviceId: Clone, Copy, Debug, Display, Eq, Hash, Ord, PartialEq, PartialOrd, RefUnwindSafe, Send, Sync, Unpin, UnwindSafe);
}

fn directory() {
    let _: fn(&Directory) -> Totals = Directory::totals;
    implements!(Directory: Clone, Copy, Debug, Eq, PartialEq, RefUnwindSafe, Send, Sync, Unpin, UnwindSafe);
}

fn entry() {
    let _ = |Entry {
                 name,
                 metadata,
                 content,
                 hard_link,
                 ..
             }| {
        let _: Vec<u8> = name;
        let _: Metadata = metadata;
        let _: Content = content;
        let _: Option<u64> = hard_link;
    };
    implements!(Entry: Clone, Debug, Eq, PartialEq, RefUnwindSafe, Send, Sync, Unpin, UnwindSafe);
}

fn error() {
    let _ = |value: Error| match value {
        Error::Io {
            action,
            path,
            cause,
        } => {
            is::<&'static str>(action);
            is::<PathBuf>(path);
            is::<io::Error>(cause);
        }
        Error::Input(it) => is::<io::Error>(it),
        Error::Output(it) => is::<io::Error>(it),
        Error::Thread(it) => is::<io::Error>(it),
        Error::Interrupted => {}
        Error::Ring(it) => is::<RingError>(it),
        Error::BlockAbsent { id } => is::<BlockId>(id),
        Error::BlockDamaged { id } => is::<BlockId>(id),
        Error::BlockUnreachable { id } => is::<BlockId>(id),
        Error::Malformed { id, reason } => {
            is::<BlockId>(id);
            is::<&'static str>(reason);
        }
        Error::UnknownFormat { id, what, found } => {
            is::<BlockId>(id);
            is::<&'static str>(what);
            is::<u8>(found);
        }
        Error::Seal => {}
        Error::Unreadable { reason } => is::<&'static str>(reason),
        Error::TooNested { path } => is::<PathBuf>(path),
        Error::NotALink => {}
        Error::MistypedLink { reason } => is::<&'static str>(reason),
        Error::UnknownLinkFormat { what, found } => {
            is::<&'static str>(what);
            is::<u8>(found);
        }
        Error::NoSuchLink { id } => is::<BlockId>(id),
        Error::NoSuchPath { path } => is::<PathBuf>(path),
        Error::NotAFixedLink => {}
        Error::NotPublished => {}
        Error::Withdrawn => {}
        Error::PointerUnreachable => {}
        Error::LabelUnreachable => {}
        Error::BadLabel { reason } => is::<&'static str>(reason),
        Error::NoSuchLabel { label } => is::<String>(label),
        Error::NotPublishable => {}
        Error::Exists { path } => is::<PathBuf>(path),
        Error::NotReplaceable { path } => is::<PathBuf>(path),
        Error::DestinationBusy { path } => is::<PathBuf>(path),
        Error::DoesNotFit {
            path,
            entries,
            bytes,
        } => {
            is::<PathBuf>(path);
            is::<u64>(entries);
            is::<u64>(bytes);
        }
        Error::NotStorable { path } => is::<PathBuf>(path),
        Error::SourceIsHome { path } => is::<PathBuf>(path),
        Error::Changed { path } => is::<PathBuf>(path),
        Error::Vanished { path } => is::<PathBuf>(path),
        Error::NotRestored { path, cause } => {
            is::<PathBuf>(path);
            is::<Box<Error>>(cause);
        }
        Error::BadExclude { origin, reason } => {
            is::<String>(origin);
            is::<String>(reason);
        }
        Error::File(it) => is::<dhtfs_certs::file::FileError>(it),
        Error::State(it) => is::<dhtfs_rpc::StateError>(it),
        Error::Keyring(it) => is::<dhtfs_certs::KeyringError>(it),
        Error::Endpoint(it) => is::<dhtfs_rpc::EndpointError>(it),
        Error::Crypto(it) => is::<dhtfs_certs::CryptoError>(it),
        Error::BadName { name, reason } => {
            is::<OsString>(name);
            is::<&'static str>(reason);
        }
        Error::NoSuchName { name } => is::<OsString>(name),
        Error::PathForName => {}
        Error::NoSuchVersion { name, label } => {
            is::<OsString>(name);
            is::<String>(label);
        }
        Error::TiedVersions { name, labels } => {
            is::<OsString>(name);
            is::<Vec<String>>(labels);
        }
        Error::NameOrVersion { target } => is::<OsString>(target),
        Error::NotRemovable => {}
        Error::NotAFile { title } => is::<OsString>(title),
        Error::StaleCatalog(it) => is::<Box<Error>>(it),
        Error::PartialCatalog => {}
        Error::Superseded => {}
        Error::NewDevice => {}
        Error::Within { consequence, cause } => {
            is::<&'static str>(consequence);
            is::<Box<Error>>(cause);
        }
        Error::EmptyPolicy => {}
        Error::UnknownRecord { id } => is::<BlockId>(id),
        Error::Unmarkable { title, cause } => {
            is::<OsString>(title);
            is::<Box<Error>>(cause);
        }
        Error::NoNodePruned => {}
        Error::NoSuchDevice { prefix } => is::<String>(prefix),
        Error::VagueDevice { prefix } => is::<String>(prefix),
        Error::NoRing { home } => is::<PathBuf>(home),
        Error::OtherOwner { home } => is::<PathBuf>(home),
        Error::BadKit { reason } => is::<&'static str>(reason),
        Error::UnknownKitFormat { found } => is::<u8>(found),
        Error::WrongPassphrase => {}
        Error::EmptyPassphrase => {}
        _ => {}
    };
    let _: fn(&Error) -> ErrorKind = Error::kind;
    implements!(Error: Debug, Display, From<RingError>, From<dhtfs_certs::CryptoError>, From<dhtfs_certs::file::FileError>, From<dhtfs_certs::KeyringError>, From<dhtfs_rpc::EndpointError>, From<dhtfs_rpc::StateError>, Send, Sync, Unpin, std::error::Error);
}

fn error_kind() {
    let _ = |value: ErrorKind| match value {
        ErrorKind::Other => {}
        ErrorKind::Usage => {}
        ErrorKind::NotFound => {}
        ErrorKind::Unavailable => {}
        ErrorKind::TooFewCopies => {}
        ErrorKind::NotAllowed => {}
        ErrorKind::Interrupted => {}
        _ => {}
    };
    implements!(ErrorKind: Clone, Copy, Debug, Eq, PartialEq, RefUnwindSafe, Send, Sync, Unpin, UnwindSafe);
}

fn excludes() {
    let _: fn(&mut Excludes, &str) -> Result<()> = Excludes::add_pattern;
    let _: fn(&mut Excludes, &Path) -> Result<()> = Excludes::add_file;
    implements!(Excludes: Clone, Debug, Default, RefUnwindSafe, Send, Sync, Unpin, UnwindSafe);
}

fn file() {
    let _: fn(&File) -> u64 = File::size;
    let _: fn(&File) -> u64 = File::data_bytes;
    implements!(File: Clone, Debug, Eq, PartialEq, RefUnwindSafe, Send, Sync, Unpin, UnwindSafe);
}

fn input() {
    let _ = |value: Input<'_>| match value {
        Input::Path(it) => is::<&Path>(it),
        Input::Stream(it) => is::<&mut dyn io::Read>(it),
        _ => {}
    };
    implements!(Input<'static>: Unpin);
}

fn link() {
    let _: fn(&Link) -> LinkKind = Link::kind;
    let _: fn(&Link) -> BlockId = Link::root;
    let _: fn(&Link) -> String = Link::name;
    implements!(Link: Clone, Copy, Debug, Display, Eq, FromStr, Hash, PartialEq, RefUnwindSafe, Send, Sync, Unpin, UnwindSafe);
}

fn link_kind() {
    let _ = |value: LinkKind| match value {
        LinkKind::File => {}
        LinkKind::Directory => {}
        _ => {}
    };
    implements!(LinkKind: Clone, Copy, Debug, Eq, Hash, PartialEq, RefUnwindSafe, Send, Sync, Unpin, UnwindSafe);
}

fn metadata() {
    let _ = |Metadata {
                 mode,
                 uid,
                 gid,
                 mtime,
                 xattrs,
                 ..
             }| {
        let _: u32 = mode;
        let _: u32 = uid;
        let _: u32 = gid;
        let _: Timestamp = mtime;
        let _: Vec<(Vec<u8>, Vec<u8>)> = xattrs;
    };
    implements!(Metadata: Clone, Debug, Default, Eq, PartialEq, RefUnwindSafe, Send, Sync, Unpin, UnwindSafe);
}

fn node() {
    let _ = |Node {
                 metadata, content, ..
             }| {
        let _: Option<Metadata> = metadata;
        let _: Content = content;
    };
    implements!(Node: Clone, Debug, Eq, From<Entry>, PartialEq, RefUnwindSafe, Send, Sync, Unpin, UnwindSafe);
}

fn policy() {
    let _ = |Policy {
                 last,
                 hourly,
                 daily,
                 weekly,
                 monthly,
                 yearly,
                 within,
                 ..
             }| {
        let _: usize = last;
        let _: usize = hourly;
        let _: usize = daily;
        let _: usize = weekly;
        let _: usize = monthly;
        let _: usize = yearly;
        let _: Duration = within;
    };
    let _: fn(&Policy) -> Result<()> = Policy::check;
    let _: fn(&Policy, Vec<Version>, &jiff::ZonedDateTime) -> Result<Vec<Verdict>> = Policy::apply;
    implements!(Policy: Clone, Copy, Debug, Default, Eq, PartialEq, RefUnwindSafe, Send, Sync, Unpin, UnwindSafe);
}

fn problems() {
    let _ = |Problems {
                 count,
                 unavailable,
                 first,
                 ..
             }| {
        let _: u64 = count;
        let _: u64 = unavailable;
        let _: Vec<Error> = first;
    };
    let _: fn(&Problems) -> bool = Problems::is_empty;
    implements!(Problems: Debug, Default, Send, Sync, Unpin);
}

struct AllMethods;

impl Progress for AllMethods {
    fn add_total(&self, _: u64) {}
    fn advance(&self, _: u64) {}
    fn file_done(&self, _: &Path) {}
    fn warning(&self, _: &Error) {}
    fn cancelled(&self) -> bool {
        false
    }
}

struct NoMethods;

impl Progress for NoMethods {}

fn pruned() {
    let _ = |Pruned {
                 blocks,
                 bytes,
                 unfinished,
                 silent,
                 ..
             }| {
        let _: u64 = blocks;
        let _: u64 = bytes;
        let _: BTreeMap<DeviceId, u64> = unfinished;
        let _: BTreeSet<dhtfs_chord::NodeId> = silent;
    };
    implements!(Pruned: Debug, Default, RefUnwindSafe, Send, Sync, Unpin, UnwindSafe);
}

fn publication() {
    let _ = |Publication {
                 label,
                 link,
                 number,
                 target,
                 bytes,
                 time,
                 ..
             }| {
        let _: String = label;
        let _: PublishedLink = link;
        let _: u64 = number;
        let _: Link = target;
        let _: u64 = bytes;
        let _: jiff::Timestamp = time;
    };
    implements!(Publication: Clone, Debug, RefUnwindSafe, Send, Sync, Unpin, UnwindSafe);
}

fn published() {
    let _ = |Published {
                 publication,
                 copies,
                 ..
             }| {
        let _: Publication = publication;
        let _: usize = copies;
    };
    implements!(Published: Debug, RefUnwindSafe, Send, Sync, Unpin, UnwindSafe);
}

fn published_link() {
    implements!(PublishedLink: Clone, Copy, Debug, Display, Eq, PartialEq, RefUnwindSafe, Send, Sync, Unpin, UnwindSafe);
}

fn restored() {
    let _ = |Restored {
                 files,
                 bytes,
                 unchanged,
                 problems,
                 ..
             }| {
        let _: u64 = files;
        let _: u64 = bytes;
        let _: u64 = unchanged;
        let _: Problems = problems;
    };
    implements!(Restored: Debug, Send, Sync, Unpin);
}

fn result() {
    let _: fn(std::result::Result<u8, Error>) -> Result<u8> = |it| it;
}

fn ring_error() {
    let _ = |value: RingError| match value {
        RingError::NoSeeds => {}
        RingError::Unreachable { tried, cause } => {
            is::<String>(tried);
            is::<dhtfs_rpc::CallError>(cause);
        }
        RingError::Node { node, cause } => {
            is::<dhtfs_chord::NodeId>(node);
            is::<dhtfs_rpc::CallError>(cause);
        }
        RingError::Lookup { key, cause } => {
            is::<dhtfs_chord::Id>(key);
            is::<String>(cause);
        }
        RingError::TooFewCopies {
            stored,
            needed,
            shortage,
        } => {
            is::<usize>(stored);
            is::<usize>(needed);
            is::<Shortage>(shortage);
        }
        RingError::NotPlaced { node, cause } => {
            is::<dhtfs_chord::NodeId>(node);
            is::<dhtfs_rpc::CallError>(cause);
        }
        RingError::Released { id } => is::<BlockId>(id),
        RingError::BadCopy { id, node } => {
            is::<BlockId>(id);
            is::<dhtfs_chord::NodeId>(node);
        }
        RingError::NoSuchNode { prefix } => is::<String>(prefix),
        RingError::AmbiguousNode { prefix } => is::<String>(prefix),
        _ => {}
    };
    let _: fn(&RingError) -> ErrorKind = RingError::kind;
    implements!(RingError: Clone, Debug, Display, RefUnwindSafe, Send, Sync, Unpin, UnwindSafe, std::error::Error);
}

fn selection() {
    let _: fn(&Selection) -> Option<&Version> = Selection::version;
    let _: fn(&Selection) -> OsString = Selection::name;
    implements!(Selection: Clone, Debug, From<Version>, RefUnwindSafe, Send, Sync, Unpin, UnwindSafe);
}

fn shortage() {
    let _ = |value: Shortage| match value {
        Shortage::Down => {}
        Shortage::Full => {}
        Shortage::Quota => {}
        Shortage::FewNodes(it) => is::<usize>(it),
        Shortage::Setting(it) => is::<usize>(it),
        _ => {}
    };
    implements!(Shortage: Clone, Copy, Debug, Display, Eq, PartialEq, RefUnwindSafe, Send, Sync, Unpin, UnwindSafe, std::error::Error);
}

fn timestamp() {
    let _ = |Timestamp { seconds, nanos }| {
        let _: i64 = seconds;
        let _: u32 = nanos;
    };
    implements!(Timestamp: Clone, Copy, Debug, Default, Eq, Ord, PartialEq, PartialOrd, RefUnwindSafe, Send, Sync, Unpin, UnwindSafe);
}

fn totals() {
    let _ = |Totals {
                 entries,
                 files,
                 bytes,
                 data,
                 ..
             }| {
        let _: u64 = entries;
        let _: u64 = files;
        let _: u64 = bytes;
        let _: u64 = data;
    };
    implements!(Totals: Clone, Copy, Debug, Default, Eq, Hash, PartialEq, RefUnwindSafe, Send, Sync, Unpin, UnwindSafe);
}

fn upload_options() {
    let _ = |UploadOptions {
                 public,
                 min_copies,
                 host,
                 excludes,
                 exclude_caches,
                 one_file_system,
                 ..
             }| {
        let _: bool = public;
        let _: Option<usize> = min_copies;
        let _: Option<OsString> = host;
        let _: Excludes = excludes;
        let _: bool = exclude_caches;
        let _: bool = one_file_system;
    };
    implements!(UploadOptions: Clone, Default, RefUnwindSafe, Send, Sync, Unpin, UnwindSafe);
}

fn uploaded() {
    let _ = |Uploaded {
                 version,
                 previous,
                 is_first,
                 sent_bytes,
                 copies,
                 shortage,
                 problems,
                 ..
             }| {
        let _: Version = version;
        let _: Option<Version> = previous;
        let _: bool = is_first;
        let _: u64 = sent_bytes;
        let _: usize = copies;
        let _: Option<Shortage> = shortage;
        let _: Problems = problems;
    };
    implements!(Uploaded: Debug, Send, Sync, Unpin);
}

fn verdict() {
    let _ = |Verdict {
                 version, reasons, ..
             }| {
        let _: Version = version;
        let _: Vec<&'static str> = reasons;
    };
    implements!(Verdict: Clone, Debug, RefUnwindSafe, Send, Sync, Unpin, UnwindSafe);
}

fn version() {
    let _: fn(&Version) -> BlockId = Version::id;
    let _: fn(&Version) -> &OsStr = Version::name;
    let _: fn(&Version) -> u64 = Version::counter;
    let _: fn(&Version) -> String = Version::label;
    let _: fn(&Version) -> OsString = Version::title;
    let _: fn(&Version) -> Link = Version::link;
    let _: fn(&Version) -> u64 = Version::bytes;
    let _: fn(&Version) -> u64 = Version::files;
    let _: fn(&Version) -> u64 = Version::skipped;
    let _: fn(&Version) -> bool = Version::is_empty;
    let _: fn(&Version) -> jiff::Timestamp = Version::time;
    let _: fn(&Version) -> DeviceId = Version::device;
    let _: fn(&Version) -> &OsStr = Version::host;
    let _: fn(&Version) -> Option<&Path> = Version::path;
    implements!(Version: Clone, Debug, Eq, PartialEq, RefUnwindSafe, Send, Sync, Unpin, UnwindSafe);
}
