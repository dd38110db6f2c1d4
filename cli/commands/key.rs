//! `dhtfs key export` and `dhtfs key import`.

use std::fs::{self, File};
use std::io::ErrorKind::{InvalidInput, Unsupported};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use dhtfs_chord::{Address, Member};
use dhtfs_client::Error;
use dhtfs_client::internal::{Membership, RecoveryKit, Replaced, decode_text};
use dhtfs_node::{Settings, parse_address};
use dhtfs_rpc::{CallError, Dialer, Request, Response};
use serde_json::json;
use tempfile::NamedTempFile;

use crate::context::Context;
use crate::failure::{Exit, Failure};
use crate::files::Files;
use crate::home::DEFAULT_COPIES;
use crate::output::describe::{counted, shown, with_text};
use crate::passphrase;
use crate::session::Session;

/// Far above any kit, in any encoding.
const MAX_KIT_BYTES: u64 = 4 << 20;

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
        /// Where to write it
        file: PathBuf,
        /// Replace an existing file, unless it is another owner's kit
        #[arg(long)]
        overwrite: bool,
    },
    /// Let this home act for a kit's owner, as a new device
    Import {
        /// The kit
        file: PathBuf,
        /// The address of a running node, for when those in the kit are gone
        #[arg(long, value_name = "ADDR", value_parser = |text: &str| parse_address(text, Settings::DEFAULT_PORT))]
        peer: Option<Address>,
    },
}

pub fn run(args: Args, context: &Context) -> Result<(), Failure> {
    match args.action {
        Action::Export { file, overwrite } => export(&file, overwrite, context),
        Action::Import { file, peer } => import(&file, peer, context),
    }
}

fn export(path: &Path, overwrite: bool, context: &Context) -> Result<(), Failure> {
    if !overwrite && path.symlink_metadata().is_ok() {
        return Err(Error::Exists { path: path.into() }.into());
    }
    let (home, output) = (context.home.root(), context.output);
    let is_new = !RecoveryKit::has_owner(home)?;
    let old = if path.is_file() {
        read(path)?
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
    let kit = RecoveryKit::gather(home, members)?;
    if let Some(loss) = loss(kit.would_replace(&old, &passphrase)?, has_versions) {
        return Err(Failure::other(format!(
            "{path:?} is kept, since it is {loss}; check that {home:?} is the home you mean, and \
             export to another file, or delete that one yourself"
        )));
    }
    write(path, &kit.seal(&passphrase)?, overwrite)
        .map_err(|cause| Error::io("write", path, cause))?;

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
        shown(path),
        counted(nodes, "node")
    ));
    match output.is_json {
        true => output.json(&with_text(
            json!({ "nodes": nodes, "authority": kit.has_authority(), "new_owner": is_new }),
            "path",
            path,
        )),
        false => Ok(()),
    }
}

/// What replacing a file would lose, if that may be the only way to some backups.
fn loss(replaced: Replaced, has_versions: Option<bool>) -> Option<&'static str> {
    match replaced {
        Replaced::OtherFile | Replaced::OwnKit => None,
        Replaced::Damaged if has_versions == Some(true) => None,
        Replaced::Damaged => Some("a damaged kit that may be mended, and may be another owner's"),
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
            let files = Files::new(context, session);
            let has_versions = files.versions(None).ok().map(|all| !all.is_empty());
            Ok((files.session.ring().members(), has_versions))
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
    let path = std::path::absolute(path)?;
    let directory = path.parent().ok_or(io::ErrorKind::IsADirectory)?;
    if path.metadata().is_ok_and(|existing| !existing.is_file()) {
        return Err(io::Error::other("it is not a regular file"));
    }
    let mut file = NamedTempFile::new_in(directory)?;
    file.write_all(text.as_bytes())?;
    file.as_file().sync_all()?;
    if overwrite {
        file.persist(&path)?;
    } else {
        persist_new(file, &path)?;
    }
    match File::open(directory)?.sync_all() {
        // Some file systems cannot sync a directory.
        Err(cause) if matches!(cause.kind(), InvalidInput | Unsupported) => Ok(()),
        synced => synced,
    }
}

/// Gives `file` the name `path`, which must be free.
fn persist_new(file: NamedTempFile, path: &Path) -> io::Result<()> {
    let Err(failed) = file.persist_noclobber(path) else {
        return Ok(());
    };
    // FAT, exFAT and others under FUSE have neither hard links nor a rename that refuses to
    // replace. There, an empty file takes the name first.
    File::create_new(path)?;
    failed.file.persist(path).map(drop).map_err(|failed| {
        let _ = fs::remove_file(path);
        failed.error
    })
}

/// The text of a file that may hold a kit.
fn read(path: &Path) -> Result<String, Error> {
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|file| file.take(MAX_KIT_BYTES).read_to_end(&mut bytes));
    read.map_err(|cause| Error::io("read", path, cause))?;
    Ok(decode_text(&bytes))
}

fn import(path: &Path, peer: Option<Address>, context: &Context) -> Result<(), Failure> {
    let mut kit = RecoveryKit::open(&read(path)?, || passphrase::obtain(false))?;
    if let Some(peer) = peer {
        kit.add_members(context.runtime.block_on(members_at(peer, &kit))?);
    }
    let membership = kit.install(context.home.root())?;

    let output = context.output;
    if membership == Membership::Other {
        output.warn("this home stays in its own ring, which is not the kit's; to reach that one, import into a new --home");
    }
    output.note("this home now acts for the kit's owner; `dhtfs ls` lists the files (if no node answers, import again with --peer ADDR)");
    let document = json!({ "joined": matches!(membership, Membership::Client | Membership::Keeper), "authority": membership == Membership::Keeper });
    match output.is_json {
        true => output.json(&document),
        false => Ok(()),
    }
}

async fn members_at(peer: Address, kit: &RecoveryKit) -> Result<Vec<Member>, Failure> {
    let action = format!("list the members at {peer}");
    let dialer = Dialer::new(&kit.credentials()?)?;
    let reply = dialer.call_any(vec![peer], Request::Members).await;
    dialer.close().await;
    match reply.map(|reply| reply.response) {
        Ok(Response::Members(members)) => Ok(members),
        Ok(_) => Err(Failure::of_call(&action, CallError::Malformed)),
        Err(error) => Err(Failure::of_call(&action, error)),
    }
}
