//! Kits, tickets and homes as people keep them: misplaced, copied, damaged and on odd disks.

mod disks;
mod kits;
mod mocks;
mod state;
mod tickets;

use std::path::Path;
use std::process::Command;

use crate::cluster::*;

const PASSPHRASE: &str = "right";

/// Runs `dhtfs key` with `args`.
fn key(home: &Home, args: &[&str], passphrase: &str) -> Ran {
    let mut command = home.command(&[&["key"], args].concat());
    command.env("DHTFS_PASSPHRASE", passphrase);
    Running::start(command, None).finish()
}

/// Writes the kit of `home`, and returns its path.
fn export(home: &Home) -> String {
    key(home, &["export", "kit"], PASSPHRASE).success();
    home.scratch("kit").to_str().unwrap().to_owned()
}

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
