//! `dhtfs ls`.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

use dhtfs_client::{Content, Filter, Metadata};
use jiff::Timestamp;
use serde_json::json;

use crate::context::Context;
use crate::failure::{Exit, Failure};
use crate::output::describe::{
    inner_path, kind, local_time, shown, size, version_json, version_line, with_text,
};
use crate::output::listing::Listing;
use crate::session::Session;

/// List the stored names with their newest versions, or the entries of a stored directory
#[derive(clap::Args)]
pub struct Args {
    /// A link, NAME or NAME@VERSION, each with an optional /path/inside
    source: Option<OsString>,
    /// List all that lies below the directory, by path
    #[arg(long, short = 'R', requires = "source")]
    recursive: bool,
}

pub fn run(args: Args, context: &Context) -> Result<(), Failure> {
    match args.source {
        Some(source) => list_entries(&source, args.recursive, context),
        None => list_names(context),
    }
}

fn list_names(context: &Context) -> Result<(), Failure> {
    let (_, versions) = Session::versions_in(context, None)?;
    let mut listing = Listing::new(context.output, "names");
    let mut newest = versions
        .chunk_by(|a, b| a.name() == b.name())
        .flat_map(<[_]>::last);
    let listed =
        newest.try_for_each(|version| listing.add(version_json(version), version_line(version)));
    Ok(listing.end(listed)?)
}

fn list_entries(source: &OsStr, is_recursive: bool, context: &Context) -> Result<(), Failure> {
    let (session, selection) = Session::open_at(context, source)?;
    let node = session.stat(&selection)?;
    let mut listing = Listing::new(context.output, "entries");
    let mut is_whole = true;
    let listed = match &node.content {
        Content::Directory(_) if is_recursive => {
            session.walk(&selection, &Filter::default(), |path, entry| match entry {
                Ok(entry) => add(
                    &mut listing,
                    inner_path(path),
                    Some(&entry.metadata),
                    &entry.content,
                ),
                Err(error) => {
                    is_whole = false;
                    context
                        .output
                        .warn(format!("{:?}: {error}", inner_path(path)));
                    Ok(())
                }
            })
        }
        Content::Directory(directory) => session.list(directory, |entry| match entry {
            Ok(entry) => add(
                &mut listing,
                OsStr::from_bytes(&entry.name),
                Some(&entry.metadata),
                &entry.content,
            ),
            Err(error) => {
                is_whole = false;
                context.output.warn(error);
                Ok(())
            }
        }),
        content => add(
            &mut listing,
            &selection.name(),
            node.metadata.as_ref(),
            content,
        ),
    };
    listing.end(listed)?;
    if is_whole {
        Ok(())
    } else {
        Err(Failure::new(
            Exit::Unavailable,
            "a part of the directory cannot be read",
        ))
    }
}

fn add(
    listing: &mut Listing,
    name: &OsStr,
    metadata: Option<&Metadata>,
    content: &Content,
) -> dhtfs_client::Result<()> {
    // File systems keep times that no calendar has a date for.
    let time = metadata
        .and_then(|Metadata { mtime, .. }| Timestamp::new(mtime.seconds, mtime.nanos as i32).ok());
    let mode = metadata.map(|metadata| metadata.mode);
    let mut object = json!({
        "type": kind(content),
        "bytes": content.size(),
        "mode": mode,
        "uid": metadata.map(|metadata| metadata.uid),
        "gid": metadata.map(|metadata| metadata.gid),
        "time": time.map(|time| time.to_string()),
    });
    let (letter, suffix) = match content {
        Content::File(_) => ('-', String::new()),
        Content::Directory(_) => ('d', "/".into()),
        Content::Symlink(target) => {
            object = with_text(object, "target", OsStr::from_bytes(target));
            ('l', format!(" -> {}", shown(OsStr::from_bytes(target))))
        }
        Content::Fifo => ('p', String::new()),
        Content::Socket => ('s', String::new()),
        Content::CharDevice { .. } => ('c', String::new()),
        Content::BlockDevice { .. } => ('b', String::new()),
    };
    let mode = mode.map_or(String::new(), permissions);
    let time = time.map_or(String::new(), local_time);
    let line = format!(
        "{letter}{mode:9}  {:>11}  {time:19}  {}{suffix}",
        size(content.size()),
        shown(name)
    );
    listing.add(with_text(object, "name", name), line)
}

fn permissions(mode: u32) -> String {
    let letter = |(at, letter): (u32, char)| {
        let is_special = letter == 'x' && mode & (0o4000 >> (at / 3)) != 0;
        let special = if at == 8 { 't' } else { 's' };
        match (mode & (0o400 >> at) != 0, is_special) {
            (true, true) => special,
            (false, true) => special.to_ascii_uppercase(),
            (true, false) => letter,
            (false, false) => '-',
        }
    };
    (0..).zip("rwxrwxrwx".chars()).map(letter).collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn modes_read_as_in_ls() {
        assert_eq!(
            [0o640, 0o4755, 0o3741].map(super::permissions),
            ["rw-r-----", "rwsr-xr-x", "rwxr-S--t"]
        );
    }
}
