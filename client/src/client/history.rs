//! How one path has changed from version to version.

use std::collections::BTreeMap;

use super::search::Resolved;
use super::{Client, Selection};
use crate::blocks::{BlockSource, Progress};
use crate::catalog::{Series, Version};
use crate::error::{Error, Result};
use crate::tree::{self, Change, Kind, Node, Problems, Reporter};

/// A version in which a path differs from what it was before.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Revision {
    /// That version.
    pub version: Version,
    /// [`Change::Added`], [`Change::Modified`] or [`Change::Removed`].
    pub change: Change,
    /// The size in that version, or before the removal.
    pub bytes: u64,
    /// Whether it is or was a directory.
    pub is_directory: bool,
}

impl Client {
    /// The changes to the path of `selection` through all versions of its name, oldest first. Each is
    /// held against the one before from the same source, and changes of metadata alone are left out.
    /// A version that cannot be read is a problem, and is passed over.
    pub fn history(
        &self,
        selection: &Selection,
        progress: &dyn Progress,
    ) -> Result<(Vec<Revision>, Problems)> {
        let versions: Vec<Version> =
            self.versions(Some(selection.version().ok_or(Error::NoVersions)?.name()))?;
        let at_path = |version: &Version| Selection::from(version.clone()).join(&selection.path);
        let selections: Vec<Selection> = versions.iter().map(at_path).collect();
        let reporter: Reporter = Reporter::new(progress);
        let nodes: Vec<Resolved> = self.resolve_all(&selections, &reporter, |_, _| Ok(()))?;
        let mut revisions: Vec<Revision> = Vec::new();
        let mut lasts: BTreeMap<Series, Option<Node>> = BTreeMap::new();
        for ((version, selection), node) in versions.into_iter().zip(&selections).zip(nodes) {
            reporter.check_cancelled()?;
            if matches!(node, Resolved::Unreadable) {
                continue;
            }
            let node: Option<Node> = node.into_node();
            let last: &mut Option<Node> = lasts.entry(version.series()).or_default();
            let change: Option<(Change, &Node)> = match (&*last, &node) {
                (None, None) => None,
                (None, Some(new)) => Some((Change::Added, new)),
                (Some(old), None) => Some((Change::Removed, old)),
                (Some(old), Some(new)) => {
                    // Their references differ, so what cannot be compared counts as modified.
                    let differs: bool =
                        differs(&self.ring.source(), old, new).or_else(|cause| {
                            reporter
                                .unread(&selection.title(), b"", cause)
                                .map(|()| true)
                        })?;
                    differs.then_some((Change::Modified, new))
                }
            };
            revisions.extend(change.map(|(change, node)| Revision {
                version,
                change,
                bytes: node.content.size(),
                is_directory: node.content.kind() == Kind::Directory,
            }));
            *last = node;
        }
        Ok((revisions, reporter.into_problems()))
    }
}

/// Whether they differ in more than metadata. It reads only up to the first such difference.
fn differs(source: &dyn BlockSource, old: &Node, new: &Node) -> Result<bool> {
    let mut differs: bool = old.content.size() != new.content.size();
    if differs {
        return Ok(true);
    }
    let compared: Result<()> = tree::diff(source, old, new, &mut |_, change, _| {
        differs = change != Change::Metadata;
        if differs {
            Err(Error::Interrupted)
        } else {
            Ok(())
        }
    });
    if differs {
        Ok(true)
    } else {
        compared.map(|()| false)
    }
}
