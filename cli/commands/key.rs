//! `dhtfs key export` and `dhtfs key import`.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use dhtfs_certs::{Credentials, Role};
use dhtfs_chord::{Address, Member, MemberState};
use dhtfs_client::Error;
use dhtfs_client::internal::{Membership, RecoveryKit, Replaced, decode_text};
use dhtfs_node::{JoinError, LastRun, Paths, Settings, is_sole_member, parse_address};
use rustix::io::Errno;
use serde_json::{Value, json};

use super::join::list_members;
use crate::context::Context;
use crate::failure::{Exit, Failure};
use crate::output::describe::{counted, shown, with_text};
use crate::passphrase;
use crate::session::Session;
use dhtfs_home::{DEFAULT_COPIES, Home, Lock};

/// Far above any kit, in any encoding.
const MAX_KIT_BYTES: u64 = 4 << 20;
/// As many links in a row as Linux follows.
const MAX_SYMLINKS: usize = 40;

/// Make or use the recovery kit: all that a bare machine needs to restore your files
///
/// The passphrase comes from DHTFS_PASSPHRASE, DHTFS_PASSPHRASE_FILE or a prompt.
#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Write the kit, under a passphrase
    Export {
        /// Where to write it, or - for stdout
        file: PathBuf,
        /// Replace this home's earlier kit, or plain text that has no kit in it
        #[arg(long)]
        overwrite: bool,
        /// If this home has lost its owner, give up that owner's files and make a new one
        #[arg(long)]
        new_owner: bool,
    },
    /// Let this home act for a kit's owner, as a new device
    Import {
        /// The kit, or - for stdin
        file: PathBuf,
        /// The address of a running node, for when those in the kit are gone
        #[arg(long, value_name = "ADDR", value_parser = |text: &str| parse_address(text, Settings::DEFAULT_PORT))]
        peer: Option<Address>,
    },
}

pub fn run(args: Args, context: &Context) -> Result<(), Failure> {
    match args.action {
        Action::Export {
            file,
            overwrite,
            new_owner,
        } => export(&file, overwrite, new_owner, context),
        Action::Import { file, peer } => import(&file, peer, context),
    }
}

fn export(path: &Path, overwrite: bool, new_owner: bool, context: &Context) -> Result<(), Failure> {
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
    let passphrase = passphrase::obtain(true)?;
    let (members, has_versions) = survey(context)?;
    let nodes = members.len() as u64;
    if new_owner {
        RecoveryKit::renew_owner(home)?;
    }
    let kit = RecoveryKit::gather(home, members)?;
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

/// Whether `path` stands for stdin or stdout.
fn is_dash(path: &Path) -> bool {
    path.as_os_str() == "-"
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

/// The text of a file that may hold a kit, up to [`MAX_KIT_BYTES`].
fn read(path: &Path) -> Result<String, Error> {
    let mut bytes = Vec::new();
    let read: io::Result<usize> = if is_dash(path) {
        io::stdin().take(MAX_KIT_BYTES).read_to_end(&mut bytes)
    } else {
        File::open(path).and_then(|file| file.take(MAX_KIT_BYTES).read_to_end(&mut bytes))
    };
    read.map_err(|cause| Error::io("read", path, cause))?;
    Ok(decode_text(&bytes))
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

fn import(path: &Path, peer: Option<Address>, context: &Context) -> Result<(), Failure> {
    let mut kit = RecoveryKit::open(&read(path)?, || passphrase::obtain(false))?;
    if let Some(peer) = &peer {
        kit.add_members(list_members(peer, &kit.credentials()?, context)?);
    }
    let home: &Home = &context.home;
    if kit.conflicts_with(home.root())? {
        set_aside_unused_owner(&kit, context)?;
    }
    let is_new_node: bool = peer.is_none() && fit_to_ring_of_one(&mut kit, home)?;
    let membership = kit.install(home.root())?;

    let output = context.output;
    if membership == Membership::Other {
        output.warn("this home stays in its own ring, which is not the kit's; to reach that one, import into a new --home");
    }
    if is_new_node {
        output.note("this home's node keeps its files under a new id; make a new kit with `dhtfs key export FILE`, and have any clients run `dhtfs join TICKET` again");
    }
    output.note("this home now acts for the kit's owner; `dhtfs ls` lists the files (if no node answers, import again with --peer ADDR)");
    let document = json!({ "joined": matches!(membership, Membership::Client | Membership::Keeper), "authority": membership == Membership::Keeper });
    if output.is_json {
        output.json(&document)
    } else {
        Ok(())
    }
}

/// Makes way for `kit` in a home whose owner has stored nothing, as after an export in a new home.
/// A ring that only this home is in, and that holds nothing, makes way too. Nothing is deleted.
fn set_aside_unused_owner(kit: &RecoveryKit, context: &Context) -> Result<(), Failure> {
    let home: &Home = &context.home;
    if !Session::open_for_files(context)
        .is_ok_and(|session| session.is_owner_unused().unwrap_or(false))
    {
        return Err(Error::OtherOwner {
            home: home.root().into(),
        }
        .into());
    }
    let credentials: Credentials = home.credentials()?;
    let paths: Paths = home.paths();
    let store_lock: Option<File> = home.try_lock(Lock::Store)?;
    let _membership_lock: File = home.keyring().lock()?;
    let leaves_ring: bool = credentials.ring() != kit.credentials()?.ring()
        && !paths.may_hold_data()
        && is_sole_member(&home.keyring(), &paths, &credentials)?;
    if leaves_ring && store_lock.is_none() {
        return Err(JoinError::NodeIsRunning.into());
    }
    let aside: PathBuf = home.set_owner_aside(leaves_ring)?;
    context.output.warn(format!(
        "this home had another owner with nothing stored, which is moved to {aside:?}; a kit that \
         was made of that owner restores none of this home's files"
    ));
    Ok(())
}

/// Prepares `kit` for a home whose node is its ring's only one, and says whether the import will
/// give that node a new id.
///
/// The kit's one node is then this home's own, perhaps under an id that was lost with its
/// credentials. Taken for a second member, it would never answer, and no write would reach a
/// majority.
fn fit_to_ring_of_one(kit: &mut RecoveryKit, home: &Home) -> Result<bool, Failure> {
    if !home.paths().is_only_node() {
        return Ok(false);
    }
    // The ring may have had more nodes when the kit was made.
    let peers: Vec<Member> = home.peers()?;
    let last: Option<LastRun> = home.last_run()?;
    let has_left = |node: &Member| node.standing == MemberState::Left;
    let is_gone = |node: &Member| {
        has_left(node)
            || (peers.iter()).any(|peer| peer.id == node.id && has_left(peer))
            || last.as_ref().is_some_and(|last| last.has_retired(node.id))
    };
    if kit.members().iter().filter(|node| !is_gone(node)).count() > 1 {
        return Ok(false);
    }
    match home.keyring().credentials()? {
        // Only a founder is a ring's only node without having been told of others.
        Some(own) if own.role() != Role::Admin => Ok(false),
        Some(_) => {
            kit.forget_members();
            Ok(false)
        }
        None if !kit.has_authority() => Err(Failure::other(
            "this home has the ring's only node, and the kit lacks the key that could admit it \
             again; import the founder's kit, or run `dhtfs init`, which keeps the files",
        )),
        None if home.is_locked(Lock::Store)? => Err(JoinError::NodeIsRunning.into()),
        None => {
            kit.forget_members();
            Ok(true)
        }
    }
}
