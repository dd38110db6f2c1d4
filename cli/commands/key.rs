//! `dhtfs key export` and `dhtfs key import`.

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use dhtfs_chord::{Address, Member};
use dhtfs_client::Error;
use dhtfs_client::internal::{Membership, RecoveryKit, decode_text};
use dhtfs_node::{Settings, parse_address};
use dhtfs_rpc::{CallError, Dialer, Request, Response};
use serde_json::json;
use tempfile::NamedTempFile;

use crate::context::Context;
use crate::describe::{counted, shown, with_text};
use crate::failure::{Exit, Failure};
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
        /// Replace an existing file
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
    let passphrase = passphrase::obtain(true)?;
    let members = members(context)?;
    let nodes = members.len() as u64;
    let kit = RecoveryKit::gather(context.home.root(), members)?;
    write(path, &kit.seal(&passphrase)?, overwrite)
        .map_err(|cause| Error::io("write", path, cause))?;

    let output = context.output;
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
            json!({ "nodes": nodes, "authority": kit.has_authority() }),
            "path",
            path,
        )),
        false => Ok(()),
    }
}

/// A kit is most wanted when things go wrong, so a ring that is down does not prevent one.
fn members(context: &Context) -> Result<Vec<Member>, Failure> {
    match Session::open_or_found(context) {
        Ok(session) => Ok(session.ring().members()),
        Err(failure) if failure.exit == Exit::Unavailable => {
            context.output.warn(format!(
                "the kit gets the addresses last known: {}",
                failure.message
            ));
            context.home.peers()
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
    match overwrite {
        true => file.persist(&path)?,
        false => file.persist_noclobber(&path)?,
    };
    File::open(directory)?.sync_all()
}

fn import(path: &Path, peer: Option<Address>, context: &Context) -> Result<(), Failure> {
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|file| file.take(MAX_KIT_BYTES).read_to_end(&mut bytes));
    read.map_err(|cause| Error::io("read", path, cause))?;
    let mut kit = RecoveryKit::open(&decode_text(&bytes), || passphrase::obtain(false))?;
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
