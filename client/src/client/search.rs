//! Finding entries by name, through any number of versions.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use super::{Client, Selection};
use crate::blocks::{BlockSource, Progress};
use crate::content::Link;
use crate::error::{Error, Result};
use crate::tree::{
    Content, Directory, Found, Kind, Node, Pattern, Problems, Reporter, Search, Tops,
};

/// A path that matches, in one or more versions of a name.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Match<'a> {
    /// From the top of the version or link. It is empty for the top itself.
    pub path: &'a [u8],
    /// Those of the searched selections that have it, in their order. There is at least one.
    pub within: Vec<&'a Selection>,
    /// Its size in the last of those.
    pub bytes: u64,
    /// Whether it is a directory there.
    pub is_directory: bool,
}

/// What a path leads to in one version or link.
#[derive(Clone)]
pub(super) enum Resolved {
    Found(Node),
    Absent,
    /// A manifest on the way cannot be read. That has been reported.
    Unreadable,
}

impl Resolved {
    pub fn into_node(self) -> Option<Node> {
        match self {
            Self::Found(node) => Some(node),
            Self::Absent | Self::Unreadable => None,
        }
    }
}

impl Client {
    /// Passes on what matches `pattern` in `selections`, by name and then by path. The versions of a
    /// name must follow one another, as [`versions`](Self::versions) and [`find_all`](Self::find_all)
    /// give them. Directories that cannot be read are the problems.
    pub fn search(
        &self,
        pattern: &Pattern,
        selections: &[Selection],
        progress: &dyn Progress,
        mut each: impl FnMut(Match) -> Result<()>,
    ) -> Result<Problems> {
        let reporter: Reporter = Reporter::new(progress);
        let mut search: Search = Search::new(pattern, &self.scratch(), progress);
        for group in selections.chunk_by(|a, b| name_of(a) == name_of(b) && a.path == b.path) {
            let nodes: Vec<Option<Node>> = self
                .resolve_all(group, &reporter, |source, nodes| {
                    let tops: Vec<Directory> = nodes.iter().filter_map(directory).collect();
                    search.read(source, &tops)
                })?
                .into_iter()
                .map(Resolved::into_node)
                .collect();
            let place: (&[u8], &[u8]) = (name_of(&group[0]), &group[0].path);
            if let Some(last) = nodes.iter().flatten().last() {
                let is_directory: bool = last.content.kind() == Kind::Directory;
                if pattern.matches(place.0, place.1, is_directory) {
                    let pairs = group.iter().zip(&nodes);
                    each(Match {
                        path: place.1,
                        within: pairs
                            .filter_map(|(it, node)| node.as_ref().and(Some(it)))
                            .collect(),
                        bytes: last.content.size(),
                        is_directory,
                    })?;
                }
            }
            let tops = nodes.iter().enumerate();
            let tops = tops.filter_map(|(at, node)| Some((at, directory(node.as_ref()?)?)));
            search.report(place, tops, &mut |path: &[u8], found| match found {
                Found::Match {
                    trees,
                    bytes,
                    is_directory,
                } => each(Match {
                    path,
                    within: trees.into_iter().map(|at| &group[at]).collect(),
                    bytes,
                    is_directory,
                }),
                Found::Unread { tree, cause } => {
                    reporter.unread(&group[tree].top_title(), path, cause)
                }
            })?;
        }
        Ok(reporter.into_problems())
    }

    /// What each of `selections`, which share their path, leads to. It fails if none has that path.
    /// `with_batch` sees new nodes while their root pages are at hand.
    pub(super) fn resolve_all(
        &self,
        selections: &[Selection],
        reporter: &Reporter,
        mut with_batch: impl FnMut(&dyn BlockSource, &[Node]) -> Result<()>,
    ) -> Result<Vec<Resolved>> {
        let source: Arc<dyn BlockSource> = Arc::new(self.ring.source());
        // By the whole link: a thief's version may have a good one's root with another key.
        let mut resolved: HashMap<Link, Resolved> = HashMap::new();
        let distinct: Vec<&Selection> = (selections.iter())
            .filter(|it| resolved.insert(it.link, Resolved::Unreadable).is_none())
            .collect();
        for batch in distinct.chunks(Tops::BATCH) {
            reporter.check_cancelled()?;
            let links: Vec<Link> = batch.iter().map(|it| it.link).collect();
            let tops: Arc<Tops> = Tops::fetch(Arc::clone(&source), &links);
            let mut nodes: Vec<Node> = Vec::new();
            for (selection, node) in batch.iter().zip(tops.resolve(&links, &batch[0].path)) {
                match node {
                    Ok(node) => {
                        nodes.extend(node.clone());
                        resolved.insert(
                            selection.link,
                            node.map_or(Resolved::Absent, Resolved::Found),
                        );
                    }
                    Err(cause) => reporter.unread(&selection.title(), b"", cause)?,
                }
            }
            with_batch(&*tops, &nodes)?;
        }
        let node_of = |it: &Selection| resolved[&it.link].clone();
        let nodes: Vec<Resolved> = selections.iter().map(node_of).collect();
        match selections.first() {
            Some(first) if nodes.iter().all(|node| matches!(node, Resolved::Absent)) => {
                let path = OsStr::from_bytes(&first.path).into();
                let missing: Error = Error::NoSuchPath { path };
                Err(if nodes.len() > 1 {
                    missing.within("it is in no version")
                } else {
                    missing
                })
            }
            _ => Ok(nodes),
        }
    }
}

fn name_of(selection: &Selection) -> &[u8] {
    selection
        .version()
        .map_or(b"", |version| version.name().as_bytes())
}

fn directory(node: &Node) -> Option<Directory> {
    match node.content {
        Content::Directory(directory) => Some(directory),
        _ => None,
    }
}
