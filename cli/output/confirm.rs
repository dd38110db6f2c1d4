//! Asking before a removal.

use std::io::{self, IsTerminal, Write};

use dhtfs_client::Version;

use super::describe::{counted, version_line};
use crate::failure::Failure;

/// Shows a person at a terminal what is about to go, and asks. Scripts are not asked.
pub fn confirm_removal(versions: &[Version]) -> Result<(), Failure> {
    if versions.is_empty() || !io::stdin().is_terminal() {
        return Ok(());
    }
    let lines: String = versions
        .iter()
        .map(|version| version_line(version) + "\n")
        .collect();
    let mut answer = String::new();
    write!(
        io::stderr(),
        "{lines}Remove {}? [y/N] ",
        counted(versions.len() as u64, "version")
    )
    .and_then(|()| io::stdin().read_line(&mut answer))
    .map_err(|cause| Failure::other(format!("cannot ask for confirmation: {cause}; pass --yes")))?;
    match answer.trim().to_ascii_lowercase().as_str() {
        "y" | "yes" => Ok(()),
        _ => Err(Failure::other("nothing was removed")),
    }
}
