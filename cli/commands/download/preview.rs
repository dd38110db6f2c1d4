//! `dhtfs download --dry-run`. It reads no file, here or in the ring.

use std::ffi::OsStr;
use std::fs::{FileType, Metadata};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use dhtfs_client::{Client, Content, Node, RestoreOptions, Result, Selection};
use serde_json::{Value, json};

use crate::failure::Failure;
use crate::output::Output;
use crate::output::describe::{counted, kind, shown, size, unless_unread, with_text};
use crate::output::listing::Listing;

struct Preview {
    listing: Listing,
    overwrite: bool,
    /// The last directory that something else is in the way of, and whether that stays.
    obstacle: Option<(PathBuf, bool)>,
    files: u64,
    bytes: u64,
}

pub fn run(
    client: &Client,
    selection: &Selection,
    destination: &Path,
    options: &RestoreOptions,
    output: Output,
) -> Result<(), Failure> {
    let top: Node = client.stat(selection)?;
    let mut preview: Preview = Preview {
        listing: Listing::new(output, "entries"),
        overwrite: options.overwrite,
        obstacle: None,
        files: 0,
        bytes: 0,
    };
    client.check_filter(selection, options)?;
    let mut unread: u64 = 0;
    let is_tree: bool = matches!(top.content, Content::Directory(_));
    // Only the top may be a symbolic link to a directory.
    if is_tree && destination.symlink_metadata().is_ok() && !destination.is_dir() {
        preview.add(destination, &top.content, false)?;
    }
    let listed: Result<()> = if is_tree || !options.filter.is_empty() {
        client.walk(selection, &options.filter, |path, entry| {
            let path = destination.join(OsStr::from_bytes(path));
            match entry {
                Ok(entry) => preview.add(&path, &entry.content, true),
                Err(cause) => {
                    unread += 1;
                    output.warn(format!("{path:?}: {cause}"));
                    Ok(())
                }
            }
        })
    } else {
        preview.add(destination, &top.content, false)
    };
    preview.listing.end(listed)?;
    output.note(format!(
        "would write at most {}, {}",
        counted(preview.files, "file"),
        size(preview.bytes)
    ));
    unless_unread(unread)
}

impl Preview {
    fn add(&mut self, path: &Path, content: &Content, is_in_tree: bool) -> Result<()> {
        let is_directory: bool = matches!(content, Content::Directory(_));
        let above = self
            .obstacle
            .as_ref()
            .filter(|(it, _)| path.starts_with(it));
        let action: &str = match (above, path.symlink_metadata()) {
            (Some((_, true)), _) => return Ok(()),
            (Some(_), _) | (_, Err(_)) => "create",
            (_, Ok(found)) if is_directory && found.is_dir() => return Ok(()),
            (_, Ok(found)) if may_equal(&found, content) && (is_in_tree || self.overwrite) => {
                "compare"
            }
            (_, Ok(found)) if self.overwrite && is_replaceable(path, &found, is_in_tree) => {
                "replace"
            }
            (_, Ok(_)) => "conflict",
        };
        if is_directory && action != "create" {
            self.obstacle = Some((path.to_owned(), action == "conflict"));
        }
        if !is_directory && action != "conflict" && (action == "create" || self.overwrite) {
            self.files += 1;
            self.bytes = self.bytes.saturating_add(content.size());
        }
        let bytes: u64 = if is_directory { 0 } else { content.size() };
        let object: Value = json!({ "action": action, "type": kind(content), "bytes": bytes });
        let slash: &str = if is_directory { "/" } else { "" };
        let line: String = format!("{action:8}  {:>11}  {}{slash}", size(bytes), shown(path));
        self.listing.add(with_text(object, "path", path), line)
    }
}

/// A directory goes only if it is empty, and the destination itself only if it is a plain file.
fn is_replaceable(path: &Path, found: &Metadata, is_in_tree: bool) -> bool {
    if is_in_tree {
        !found.is_dir()
            || path
                .read_dir()
                .is_ok_and(|mut entries| entries.next().is_none())
    } else {
        path.metadata().ok().is_none_or(|target| target.is_file())
    }
}

fn may_equal(found: &Metadata, content: &Content) -> bool {
    let kind: FileType = found.file_type();
    match content {
        Content::File(file) => kind.is_file() && found.len() == file.size(),
        Content::Symlink(target) => kind.is_symlink() && found.len() == target.len() as u64,
        Content::Directory(_) => false,
        _ => !(kind.is_file() || kind.is_dir() || kind.is_symlink()),
    }
}
