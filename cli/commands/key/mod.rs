//! `dhtfs key`.

mod export;
mod import;
mod lock;

use std::path::PathBuf;

use dhtfs_chord::Address;
use dhtfs_node::{Settings, parse_address};

use crate::context::Context;
use crate::failure::Failure;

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
        /// Lock the home from the start, so that the keys that can delete never reach its disk
        #[arg(long)]
        locked: bool,
    },
    /// Take from this home the power to delete, once the kit is shown to hold it
    ///
    /// A locked home uploads, reads and runs its node. To remove, prune, publish, invite or revoke, it
    /// needs --kit FILE. Keep the kit and its passphrase off this machine.
    Lock {
        /// The kit, or - for stdin
        #[arg(value_name = "KIT")]
        file: PathBuf,
    },
    /// Give a locked home its keys back
    Unlock {
        /// The kit, or - for stdin
        #[arg(value_name = "KIT")]
        file: PathBuf,
    },
}

pub fn run(args: Args, context: &Context) -> Result<(), Failure> {
    match args.action {
        Action::Export {
            file,
            overwrite,
            new_owner,
        } => export::export(&file, overwrite, new_owner, context),
        Action::Import { file, peer, locked } => import::import(&file, peer, locked, context),
        Action::Lock { file } => lock::lock(file, context),
        Action::Unlock { file } => lock::unlock(file, context),
    }
}
