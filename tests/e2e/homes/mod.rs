//! Kits, tickets and homes as people keep them: misplaced, copied, damaged and on odd disks.

mod disks;
mod kits;
mod mocks;
mod state;
mod tickets;

use std::path::Path;
use std::process::Command;

use crate::backup::recovery::{PASSPHRASE, export, key};
use crate::support::cluster::*;

/// Stores the name `file`.
fn store(home: &Home) {
    home.write("file", b"bytes");
    home.ok(&["upload", "file"]);
}

/// Copies what is in the directory `from` into `to`.
fn cp(flags: &str, from: &Path, to: &Path) {
    let mut command = Command::new("cp");
    command.arg(flags).arg(from.join(".")).arg(to);
    Running::start(command, None).finish().success();
}
