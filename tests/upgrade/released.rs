//! The binary of the released commit.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

const COMMIT: &str = "b114590";

/// The file that `RELEASED_DHTFS` names, or else one built from the repository's history.
pub static BINARY: LazyLock<PathBuf> = LazyLock::new(|| match std::env::var_os("RELEASED_DHTFS") {
    Some(path) => std::fs::canonicalize(path).expect("RELEASED_DHTFS names no file"),
    None => build(),
});

fn build() -> PathBuf {
    let source = Path::new(env!("CARGO_TARGET_TMPDIR")).join(COMMIT);
    std::fs::create_dir_all(&source).unwrap();
    let run = |command: &mut Command| assert!(command.status().unwrap().success(), "{command:?}");
    run(Command::new("git")
        .current_dir(env!("CARGO_MANIFEST_DIR"))
        .args(["archive", COMMIT, "--output"])
        .arg(source.join("source.tar")));
    run(Command::new("tar")
        .current_dir(&source)
        .args(["-xf", "source.tar"]));
    run(Command::new(env!("CARGO")).current_dir(&source).args([
        "build",
        "--locked",
        "--target-dir",
        "target",
    ]));
    source.join("target/debug/dhtfs")
}
