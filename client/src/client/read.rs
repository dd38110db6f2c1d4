//! Reading what a link or a name leads to.

use std::ffi::{OsStr, OsString};
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use dhtfs_chord::NodeId;
use dhtfs_rpc::codec;
use dhtfs_storage::BlockId;

use super::Client;
use super::marks::Marks;
use crate::blocks::Progress;
use crate::catalog::{RootMetadata, Version};
use crate::content::{Link, read_range};
use crate::error::{Error, Result};
use crate::pointer::AnyLink;
use crate::ring::Held;
use crate::tree::{
    self, Change, Content, Entry, Filter, Metadata, Node, RestoreOptions, Restored, Role, Visitor,
};

/// More than the longest metadata that an upload stores.
const MAX_ROOT_METADATA_BYTES: u64 = 4 << 20;
/// How many blocks the nodes are asked about at a time.
const LOCATE_BATCH: usize = 8192;

/// What a `SOURCE` stands for. Nothing of it has been fetched yet.
#[derive(Clone, Debug)]
pub struct Selection {
    pub(super) version: Option<Version>,
    pub(super) link: Link,
    pub(super) path: Vec<u8>,
}

impl Selection {
    /// The version, unless it was reached through a link.
    pub fn version(&self) -> Option<&Version> {
        self.version.as_ref()
    }

    /// Its own name: the last part of the path, or else the version's. A bare link carries
    /// none, so one is made from its root's id.
    pub fn name(&self) -> OsString {
        let inside = Path::new(OsStr::from_bytes(&self.path)).file_name();
        let made = || self.link.name().into();
        inside
            .or(self.version().map(Version::name))
            .map_or_else(made, OsStr::to_owned)
    }

    /// The path inside the version or link. It is empty for the top.
    pub fn path(&self) -> &[u8] {
        &self.path
    }

    /// What lies at `path` below this.
    pub fn join(&self, path: &[u8]) -> Self {
        let parts = [&self.path[..], path]
            .into_iter()
            .flat_map(|it| it.split(|&byte| byte == b'/'));
        let parts: Vec<&[u8]> = parts.filter(|part| !matches!(*part, b"" | b".")).collect();
        Self {
            path: parts.join(&b'/'),
            ..self.clone()
        }
    }

    /// `filter` with the path that this was uploaded from.
    fn localized(&self, filter: &Filter) -> Filter {
        let mut filter: Filter = filter.clone();
        let inside: &Path = Path::new(OsStr::from_bytes(&self.path));
        filter.origin = self
            .version()
            .and_then(Version::path)
            .map(|top| top.join(inside));
        filter
    }

    /// How messages refer to its version or link. The link itself is a secret, and is left out.
    pub(super) fn top_title(&self) -> OsString {
        self.version().map_or("LINK".into(), Version::title)
    }

    /// [`top_title`](Self::top_title), followed by the path inside.
    pub(super) fn title(&self) -> OsString {
        let mut title: OsString = self.top_title();
        if !self.path.is_empty() {
            title.extend([OsStr::new("/"), OsStr::from_bytes(&self.path)]);
        }
        title
    }
}

impl From<Version> for Selection {
    fn from(version: Version) -> Self {
        Self {
            link: version.link(),
            version: Some(version),
            path: Vec::new(),
        }
    }
}

impl Client {
    /// Reads a link, `NAME` or `NAME@VERSION`, each with an optional `/path/inside`. A published
    /// link stands for what it leads to now.
    pub fn find(&self, source: &OsStr) -> Result<Selection> {
        if let Some((link, path)) = AnyLink::split(source.as_bytes())? {
            return Ok(Selection {
                version: None,
                link: self.follow(link)?,
                path: path.to_vec(),
            });
        }
        let view = self.view()?;
        let (version, path) = view
            .index
            .find(source.as_bytes())
            .map_err(|error| view.doubt(error))?;
        for caveat in view.index.caveats(source.as_bytes(), &version) {
            self.ring.warn(&caveat);
        }
        Ok(Selection {
            path: path.to_vec(),
            ..version.into()
        })
    }

    /// As [`find`](Self::find), but a name without a version stands for each of its versions, oldest
    /// first.
    pub fn find_all(&self, source: &OsStr) -> Result<Vec<Selection>> {
        if AnyLink::split(source.as_bytes())?.is_some() {
            return Ok(vec![self.find(source)?]);
        }
        let view = self.view()?;
        let (version, path) = view
            .index
            .find(source.as_bytes())
            .map_err(|error| view.doubt(error))?;
        let name: &[u8] = version.name().as_bytes();
        let is_bare: bool = source.as_bytes().split(|&byte| byte == b'/').next() == Some(name);
        let versions: Vec<Version> = if is_bare {
            view.index.shown_of(name)
        } else {
            vec![version]
        };
        Ok(versions
            .into_iter()
            .map(|it| Selection::from(it).join(path))
            .collect())
    }

    /// Fetches the entry itself: its kind, size and metadata.
    pub fn stat(&self, selection: &Selection) -> Result<Node> {
        let Selection {
            version,
            link,
            path,
        } = selection;
        let resolve = || {
            let top = match version
                .as_ref()
                .map(|version| &version.upload.root_metadata)
            {
                Some(RootMetadata::Inline(metadata)) => Some(metadata.clone()),
                Some(RootMetadata::Stored(link)) => self.stored_root_metadata(link)?,
                Some(RootMetadata::None) | None => None,
            };
            tree::resolve(&self.ring.source(), link, top, path)
        };
        resolve().map_err(|error| match error {
            Error::NoSuchLink { id } if version.is_some() => Error::BlockAbsent { id },
            error => error,
        })
    }

    /// Makes `destination` the file or directory. Existing files are kept unless `overwrite`.
    pub fn download(
        &self,
        selection: &Selection,
        destination: &Path,
        overwrite: bool,
        progress: &dyn Progress,
    ) -> Result<Restored> {
        let options: RestoreOptions = RestoreOptions {
            overwrite,
            ..RestoreOptions::default()
        };
        self.download_with(selection, destination, &options, progress)
    }

    /// [`download`](Self::download) with `options`. If a filter includes nothing, nothing is made.
    pub fn download_with(
        &self,
        selection: &Selection,
        destination: &Path,
        options: &RestoreOptions,
        progress: &dyn Progress,
    ) -> Result<Restored> {
        let node: Node = self.stat(selection)?;
        if !options.filter.is_empty() {
            self.check_filter(selection, options)?;
            let mut has_entry: bool = false;
            let walked: Result<()> = self.walk(selection, &options.filter, |_, _| {
                has_entry = true;
                Err(Error::Interrupted)
            });
            walked.or_else(|cause| if has_entry { Ok(()) } else { Err(cause) })?;
        }
        let options: RestoreOptions = RestoreOptions {
            filter: selection.localized(&options.filter),
            ..*options
        };
        self.warn_if_partial(selection);
        tree::restore(&self.ring.source(), &node, destination, &options, progress)
    }

    /// Warns of each pattern that can match nothing. With `overwrite`, such an exclude is an error, since it
    /// may have been meant to protect something.
    #[doc(hidden)]
    pub fn check_filter(&self, selection: &Selection, options: &RestoreOptions) -> Result<()> {
        let exists = |path: &[u8]| {
            !matches!(
                self.stat(&selection.join(path)),
                Err(Error::NoSuchPath { .. })
            )
        };
        let [includes, excludes]: [Vec<String>; 2] =
            selection.localized(&options.filter).misses(exists);
        let miss = |pattern: &String| Error::BadPattern {
            pattern: pattern.clone(),
            reason: format!(
                "it can match nothing; one with a slash starts inside {:?}",
                selection.title()
            ),
        };
        if let Some(pattern) = excludes.first().filter(|_| options.overwrite) {
            return Err(miss(pattern));
        }
        includes
            .iter()
            .chain(&excludes)
            .for_each(|pattern| self.ring.warn(&miss(pattern)));
        Ok(())
    }

    /// Passes on each entry below a directory that `filter` wants, with its path from there: parents
    /// first, and in order of name. An unreadable page is passed on as an error at its directory's
    /// path, and the rest follows. It fails if the filter has includes and none matches.
    pub fn walk(
        &self,
        selection: &Selection,
        filter: &Filter,
        mut each: impl FnMut(&[u8], Result<Entry>) -> Result<()>,
    ) -> Result<()> {
        let title: OsString = selection.title();
        let Content::Directory(top) = self.stat(selection)?.content else {
            return Err(Error::NotADirectory { title });
        };
        let mut has_entry: bool = false;
        let filter: Filter = selection.localized(filter);
        tree::for_each_entry(
            &self.ring.source(),
            &top,
            &filter,
            &mut |path: &[u8], entry| {
                has_entry = true;
                each(path, entry)
            },
        )?;
        if filter.has_includes() && !has_entry {
            return Err(Error::NothingIncluded { title });
        }
        Ok(())
    }

    /// Writes a file's bytes from `offset` on, fetching only the blocks that hold them.
    pub fn read(
        &self,
        selection: &Selection,
        offset: u64,
        length: Option<u64>,
        out: &mut dyn Write,
        progress: &dyn Progress,
    ) -> Result<u64> {
        match self.stat(selection)?.content {
            Content::File(file) => {
                self.warn_if_partial(selection);
                read_range(&self.ring.source(), &file, offset, length, out, progress)
            }
            _ => Err(Error::NotAFile {
                title: selection.title(),
            }),
        }
    }

    /// Passes on a directory's entries in order of name. An unreadable page is passed on as an
    /// error, and the rest follows.
    pub fn list(
        &self,
        directory: &tree::Directory,
        each: impl FnMut(Result<Entry>) -> Result<()>,
    ) -> Result<()> {
        tree::list(&self.ring.source(), directory).try_for_each(each)
    }

    /// A way to read trees in any order and from many threads, with a cache of `cache_bytes`.
    #[doc(hidden)]
    pub fn browser(&self, cache_bytes: usize) -> tree::Browser {
        tree::Browser::new(Arc::new(self.ring.source()), cache_bytes)
    }

    /// Passes on each path that differs, with what it is now or was before its removal.
    pub fn diff(
        &self,
        old: &Selection,
        new: &Selection,
        mut each: impl FnMut(&[u8], Change, &Content) -> Result<()>,
    ) -> Result<()> {
        tree::diff(
            &self.ring.source(),
            &self.stat(old)?,
            &self.stat(new)?,
            &mut each,
        )
    }

    /// Passes on who holds each block, manifests included. Returns the nodes that did not answer.
    #[doc(hidden)]
    pub fn locate(
        &self,
        selection: &Selection,
        mut each: impl FnMut(Held) -> Result<()>,
    ) -> Result<Vec<NodeId>> {
        let node = self.stat(selection)?;
        let scratch = self.scratch();
        let mut found = Found {
            entered: Marks::new(&scratch),
            listed: Marks::new(&scratch),
            ids: Vec::new(),
            unreadable: None,
        };
        if selection.path.is_empty() {
            tree::visit(&self.ring.source(), &selection.link, &mut found)?
        } else {
            tree::visit_node(&self.ring.source(), &node, &mut found)?
        }
        let mut silent = Vec::new();
        for batch in found.ids.chunks(LOCATE_BATCH) {
            let holders = self.ring.holders(batch)?;
            silent.extend(holders.silent);
            holders.blocks.into_iter().try_for_each(&mut each)?;
        }
        silent.sort();
        silent.dedup();
        found.unreadable.map_or(Ok(silent), Err)
    }

    /// The record does not say which entries were skipped, so any part of the version may be one.
    fn warn_if_partial(&self, selection: &Selection) {
        if let Some(version) = selection.version().filter(|it| it.skipped() > 0) {
            self.ring.warn(&Error::PartialVersion {
                title: version.title(),
                skipped: version.skipped(),
            });
        }
    }

    /// Reads root metadata that was too long for the record. The files matter more, so losing it is
    /// a warning.
    fn stored_root_metadata(&self, link: &Link) -> Result<Option<Metadata>> {
        let selection = Selection {
            version: None,
            link: *link,
            path: Vec::new(),
        };
        let mut bytes = Vec::new();
        if let Err(cause) = self.read(
            &selection,
            0,
            Some(MAX_ROOT_METADATA_BYTES),
            &mut bytes,
            &(),
        ) {
            self.ring
                .warn(&cause.within("the mode and attributes of the version's top are left out"));
            return Ok(None);
        }
        let malformed = |_| Error::Malformed {
            id: link.root(),
            reason: "it is not metadata",
        };
        codec::decode(&bytes).map(Some).map_err(malformed)
    }
}

/// The distinct blocks of a tree, in the order met.
struct Found {
    entered: Marks,
    listed: Marks,
    ids: Vec<BlockId>,
    unreadable: Option<Error>,
}

impl Visitor for Found {
    fn descend(&mut self, manifest: BlockId) -> bool {
        self.entered.insert(manifest)
    }

    fn block(&mut self, _: &[u8], id: BlockId, _: Role, _: u32) -> Result<()> {
        self.ids.extend(self.listed.insert(id).then_some(id));
        Ok(())
    }

    fn unreadable(&mut self, _: &[u8], _: BlockId, error: Error) -> Result<()> {
        self.unreadable.get_or_insert(error);
        Ok(())
    }
}
