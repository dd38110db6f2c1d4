//! What the benchmark needs of a tool, and restic and Borg as such tools.

use std::path::{Path, PathBuf};
use std::process::Command;

use crate::Result;
use crate::process::{Server, run};

/// A new, empty store of one tool.
pub trait Tool {
    /// Stores `input`. `turn` counts the calls.
    fn upload(&self, input: &Path, turn: usize) -> Command;
    /// Fetches the first upload of `input` into the empty directory `into`, under its own name.
    fn download(&self, input: &Path, into: &Path) -> Command;
    /// The directory that holds one copy of everything.
    fn one_copy(&self) -> PathBuf;
    fn servers(&self) -> &[Server] {
        &[]
    }
}

/// The name under which a tool stores `input`.
pub fn name(input: &Path) -> &Path {
    Path::new(input.file_name().unwrap_or_default())
}

fn beside(input: &Path) -> &Path {
    input.parent().unwrap_or(input)
}

/// A repository in a local directory, with restic's defaults.
pub struct Restic(PathBuf);

impl Restic {
    pub fn start(directory: &Path) -> Result<Self> {
        let restic = Self(directory.to_owned());
        run(restic.command().arg("init"))?;
        Ok(restic)
    }

    fn command(&self) -> Command {
        let mut command = Command::new("restic");
        command
            .env("RESTIC_PASSWORD", "benchmark")
            .env("RESTIC_REPOSITORY", self.one_copy());
        command
            .env("RESTIC_CACHE_DIR", self.0.join("cache"))
            .arg("--quiet");
        command
    }
}

impl Tool for Restic {
    fn upload(&self, input: &Path, _: usize) -> Command {
        let mut command = self.command();
        command
            .arg("backup")
            .arg(name(input))
            .current_dir(beside(input));
        command
    }

    fn download(&self, _: &Path, into: &Path) -> Command {
        let mut command = self.command();
        command.args(["restore", "latest", "--target"]).arg(into);
        command
    }

    fn one_copy(&self) -> PathBuf {
        self.0.join("repository")
    }
}

/// A repository in a local directory, encrypted, with zstd for trees and Borg's default otherwise.
pub struct Borg(PathBuf);

impl Borg {
    pub fn start(directory: &Path) -> Result<Self> {
        let borg = Self(directory.to_owned());
        // Borg's own advice: BLAKE2 is the faster only on a CPU without SHA extensions.
        let has_sha = std::fs::read_to_string("/proc/cpuinfo")?.contains(" sha_ni");
        let mode = if has_sha { "repokey" } else { "repokey-blake2" };
        run(borg.command().args(["init", "--encryption", mode]))?;
        Ok(borg)
    }

    fn command(&self) -> Command {
        let mut command = Command::new("borg");
        command
            .env("BORG_PASSPHRASE", "benchmark")
            .env("BORG_REPO", self.one_copy());
        command.env("BORG_BASE_DIR", self.0.join("base"));
        command
    }
}

impl Tool for Borg {
    fn upload(&self, input: &Path, turn: usize) -> Command {
        let mut command = self.command();
        command
            .arg("create")
            .args(input.is_dir().then_some("--compression=zstd"));
        command
            .arg(format!("::{turn}"))
            .arg(name(input))
            .current_dir(beside(input));
        command
    }

    fn download(&self, _: &Path, into: &Path) -> Command {
        let mut command = self.command();
        command.args(["extract", "::0"]).current_dir(into);
        command
    }

    fn one_copy(&self) -> PathBuf {
        self.0.join("repository")
    }
}
