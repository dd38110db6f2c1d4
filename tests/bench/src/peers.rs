//! What the benchmark needs of a tool, and the other backup programs as such tools.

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
    /// Checks the structure of every version, without reading the data.
    fn check(&self) -> Option<Command> {
        None
    }
    /// Removes the `versions` of `input`, and returns the command that then frees their space.
    fn prune_after_removing(&self, _input: &Path, _versions: usize) -> Result<Option<Command>> {
        Ok(None)
    }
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

    pub fn command(&self) -> Command {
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

    fn check(&self) -> Option<Command> {
        let mut command: Command = self.command();
        command.arg("check");
        Some(command)
    }

    fn prune_after_removing(&self, _: &Path, versions: usize) -> Result<Option<Command>> {
        for _ in 0..versions {
            run(self.command().args(["forget", "latest"]))?;
        }
        let mut command: Command = self.command();
        command.arg("prune");
        Ok(Some(command))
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

/// Three restic repositories on one disk, filled at the same time.
pub struct ResticThrice {
    directory: PathBuf,
    first: Restic,
}

impl ResticThrice {
    pub fn start(directory: &Path) -> Result<Self> {
        for copy in ["2", "3"] {
            Restic::start(&directory.join(copy))?;
        }
        Ok(Self {
            directory: directory.to_owned(),
            first: Restic::start(&directory.join("1"))?,
        })
    }
}

impl Tool for ResticThrice {
    fn upload(&self, input: &Path, _: usize) -> Command {
        let script: &str = r#"for n in 1 2 3; do
            restic --quiet --repo "$0/$n/repository" --cache-dir "$0/$n/cache" backup "$1" & ids="$ids $!"
        done
        for id in $ids; do wait $id || exit; done"#;
        let mut command: Command = Command::new("sh");
        command
            .args(["-c", script])
            .arg(&self.directory)
            .arg(name(input));
        command
            .env("RESTIC_PASSWORD", "benchmark")
            .current_dir(beside(input));
        command
    }

    fn download(&self, input: &Path, into: &Path) -> Command {
        self.first.download(input, into)
    }

    fn one_copy(&self) -> PathBuf {
        self.first.one_copy()
    }
}

/// A repository in a local directory, with rustic's defaults.
pub struct Rustic(PathBuf);

impl Rustic {
    pub fn start(directory: &Path) -> Result<Self> {
        let rustic: Self = Self(directory.to_owned());
        run(rustic.command().arg("init"))?;
        Ok(rustic)
    }

    fn command(&self) -> Command {
        let mut command: Command = Command::new("rustic");
        command
            .env("RUSTIC_PASSWORD", "benchmark")
            .env("RUSTIC_REPOSITORY", self.one_copy());
        command
            .env("RUSTIC_CACHE_DIR", self.0.join("cache"))
            .arg("--no-progress");
        command
    }
}

impl Tool for Rustic {
    fn upload(&self, input: &Path, _: usize) -> Command {
        let mut command: Command = self.command();
        command
            .arg("backup")
            .arg(name(input))
            .current_dir(beside(input));
        command
    }

    fn download(&self, _: &Path, into: &Path) -> Command {
        let mut command: Command = self.command();
        command.args(["restore", "latest"]).arg(into);
        command
    }

    fn one_copy(&self) -> PathBuf {
        self.0.join("repository")
    }
}

/// A repository in a local directory, with bupstash's defaults.
pub struct Bupstash(PathBuf);

impl Bupstash {
    pub fn start(directory: &Path) -> Result<Self> {
        let bupstash: Self = Self(directory.to_owned());
        run(bupstash
            .command("bupstash")
            .args(["new-key", "--output"])
            .arg(directory.join("key")))?;
        run(bupstash.command("bupstash").arg("init"))?;
        Ok(bupstash)
    }

    fn command(&self, program: &str) -> Command {
        let mut command: Command = Command::new(program);
        command
            .env("BUPSTASH_REPOSITORY", self.one_copy())
            .env("BUPSTASH_KEY", self.0.join("key"));
        command.env("BUPSTASH_SEND_LOG", self.0.join("send-log"));
        command.env("BUPSTASH_QUERY_CACHE", self.0.join("query-cache"));
        command
    }
}

impl Tool for Bupstash {
    fn upload(&self, input: &Path, turn: usize) -> Command {
        let mut command: Command = self.command("bupstash");
        command
            .args(["put", "--quiet", &format!("turn={turn}")])
            .arg(input);
        command
    }

    fn download(&self, input: &Path, into: &Path) -> Command {
        let script: &str = if input.is_dir() {
            r#"mkdir "$0" && exec bupstash restore --quiet --into "$0" turn=0"#
        } else {
            r#"exec bupstash get --quiet turn=0 >"$0""#
        };
        let mut command: Command = self.command("sh");
        command.args(["-c", script]).arg(into.join(name(input)));
        command
    }

    fn one_copy(&self) -> PathBuf {
        self.0.join("repository")
    }
}
