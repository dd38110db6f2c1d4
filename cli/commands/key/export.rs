//! `dhtfs key export`.

use std::path::{Path, PathBuf};
use std::{fs, io};

use dhtfs_chord::Member;
use dhtfs_client::Error;
use dhtfs_client::internal::{RecoveryKit, Replaced};
use dhtfs_home::DEFAULT_COPIES;
use rustix::io::Errno;
use serde_json::{Value, json};

use crate::context::Context;
use crate::failure::{Exit, Failure};
use crate::kit::{MAX_KIT_BYTES, is_dash, read};
use crate::output::describe::{counted, shown, with_text};
use crate::passphrase;
use crate::session::Session;

/// As many links in a row as Linux follows.
const MAX_SYMLINKS: usize = 40;

pub fn export(
    path: &Path,
    overwrite: bool,
    new_owner: bool,
    context: &Context,
) -> Result<(), Failure> {
    let is_file: bool = !is_dash(path);
    if is_file && !overwrite && path.symlink_metadata().is_ok() {
        return Err(Error::Exists { path: path.into() }.into());
    }
    let home = context.home.root();
    let output = context.output;
    let is_new: bool = match RecoveryKit::has_owner(home) {
        Err(Error::LostOwner { .. }) if new_owner => true,
        Ok(true) if new_owner => {
            return Err(Failure::usage(format!(
                "{home:?} has not lost its owner; leave out --new-owner, or use a new --home"
            )));
        }
        has_owner => !has_owner?,
    };
    let old: String = if is_file && path.is_file() {
        read_whole(path)?
    } else {
        String::new()
    };
    if is_new && RecoveryKit::is_in(&old) {
        return Err(Failure::other(format!(
            "{path:?} is a recovery kit, and is kept: the owner of {home:?} would be new, so its \
             kit would restore nothing; give the --home that has your backups, or use this kit \
             with `dhtfs key import`"
        )));
    }
    context.ensure_may_delete()?;
    let earlier: Option<&RecoveryKit> = context.kit()?;
    let passphrase = passphrase::obtain(true)?;
    let (members, has_versions) = survey(context)?;
    let nodes = members.len() as u64;
    if new_owner {
        RecoveryKit::renew_owner(home)?;
    }
    let kit = RecoveryKit::gather(home, members, earlier)?;
    if let Some(loss) = loss(kit.would_replace(&old, &passphrase)?) {
        return Err(Failure::other(format!(
            "{path:?} is kept, since it is {loss}; check that {home:?} is the home you mean, and \
             export to another file, or delete that one yourself"
        )));
    }
    let text: String = kit.seal(&passphrase)?;
    let mut document: Value =
        json!({ "nodes": nodes, "authority": kit.has_authority(), "new_owner": is_new });
    if is_file {
        write(path, &text, overwrite).map_err(|cause| Error::io("write", path, cause))?;
    } else if output.is_json {
        document["kit"] = text.into();
    } else {
        output.line(text.trim_end())?;
    }

    if is_new || has_versions == Some(false) {
        let state = if is_new { "is new" } else { "is new or unused" };
        output.warn(format!(
            "the owner of {home:?} {state} and has nothing stored, so this kit restores only what \
             this home uploads from now on; for earlier backups, give the --home that made them"
        ));
    }
    let authority = if kit.has_authority() {
        " and the key that admits members"
    } else {
        ""
    };
    output.note(format!(
        "wrote {}, with your secret, the way to {}{authority}; keep it and its passphrase away from this machine",
        if is_file { shown(path) } else { "the kit".into() },
        counted(nodes, "node")
    ));
    if output.is_json {
        output.json(&with_text(document, "path", path))?;
    }
    Ok(())
}

/// What replacing a file would lose, if that may be the only way to some backups.
fn loss(replaced: Replaced) -> Option<&'static str> {
    match replaced {
        Replaced::OtherFile | Replaced::OwnKit => None,
        Replaced::Damaged => Some("a damaged kit that may be mended, and may be another owner's"),
        Replaced::KitInText => Some("more than a kit, and the rest of its text would be lost"),
        Replaced::Opaque => Some("binary or encoded data, which may have a kit inside"),
        Replaced::OtherRing => Some("this owner's kit for another ring"),
        Replaced::KitWithAuthority => {
            Some("a kit with the key that admits members, which this home does not have")
        }
        Replaced::OtherOwner => Some("the recovery kit of another owner"),
        Replaced::Unknown => {
            Some("a recovery kit that this passphrase does not open, and may be another owner's")
        }
    }
}

/// The ring's nodes, and whether the owner has any version, if the ring can say. A kit is most
/// wanted when things go wrong, so neither a ring that is down nor a failed store prevents one.
fn survey(context: &Context) -> Result<(Vec<Member>, Option<bool>), Failure> {
    context.home.credentials_or_found(DEFAULT_COPIES)?;
    match Session::open(context) {
        Ok(session) => {
            let has_versions = session.versions(None).ok().map(|all| !all.is_empty());
            Ok((session.ring().members(), has_versions))
        }
        Err(failure) if matches!(failure.exit, Exit::Unavailable | Exit::Other) => {
            let peers = context.home.peers()?;
            context.output.warn(format!(
                "the kit gets the addresses last known: {}",
                failure.message
            ));
            Ok((peers, None))
        }
        Err(failure) => Err(failure),
    }
}

/// The file is private, and appears whole and durable or not at all.
fn write(path: &Path, text: &str, overwrite: bool) -> io::Result<()> {
    if path.metadata().is_ok_and(|existing| !existing.is_file()) {
        return Err(io::Error::other("it is not a regular file"));
    }
    let path: PathBuf = follow_symlinks(std::path::absolute(path)?)?;
    dhtfs_certs::file::write_atomically(&path, text.as_bytes(), overwrite)
}

/// The name to which the absolute `path` leads, whether or not a file has it yet. A rename onto a
/// symlink would replace the link, and leave the file that the user meant as it was.
fn follow_symlinks(mut path: PathBuf) -> io::Result<PathBuf> {
    for _ in 0..MAX_SYMLINKS {
        if !path.is_symlink() {
            return Ok(path);
        }
        let target: PathBuf = fs::read_link(&path)?;
        path.pop();
        path.push(target);
    }
    Err(Errno::LOOP.into())
}

/// The text of a file that is about to be replaced. No part of it may go unread.
fn read_whole(path: &Path) -> Result<String, Failure> {
    if path.metadata().is_ok_and(|file| file.len() > MAX_KIT_BYTES) {
        return Err(Failure::other(format!(
            "{path:?} is kept, since it is too large to search for a kit; export to another file"
        )));
    }
    Ok(read(path)?)
}
