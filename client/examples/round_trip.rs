//! Backs up a file or a directory, shows what was stored, and restores it.
//!
//! ```sh
//! cargo run -p dhtfs-client --example round_trip -- HOME SOURCE COPY
//! ```
//!
//! `HOME` must be a member of a ring that is running, such as the one of `dhtfs local`.

use std::env;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use dhtfs_client::{Client, Content, Input, Result, Selection, UploadOptions};

fn main() -> ExitCode {
    let arguments: Vec<PathBuf> = env::args_os().skip(1).map(PathBuf::from).collect();
    let [home, source, copy] = &arguments[..] else {
        eprintln!("usage: round_trip HOME SOURCE COPY");
        return ExitCode::from(2);
    };
    match round_trip(home, source, copy) {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::from(3),
        Err(error) => {
            eprintln!("{error}");
            ExitCode::FAILURE
        }
    }
}

/// Says whether every entry made the trip.
pub fn round_trip(home: &Path, source: &Path, copy: &Path) -> Result<bool> {
    let client = Client::open(home)?;

    let options = UploadOptions::default();
    let uploaded = client.upload("example".as_ref(), Input::Path(source), &options, &())?;
    let version = uploaded.version;
    println!("{:?} has {} copies", version.title(), uploaded.copies);
    println!("its link is {}", version.link());

    let selection = Selection::from(version);
    if let Content::Directory(directory) = client.stat(&selection)?.content {
        client.list(&directory, |entry| {
            let entry = entry?;
            println!(
                "{:>12}  {}",
                entry.content.size(),
                entry.name.escape_ascii()
            );
            Ok(())
        })?;
    }

    let restored = client.download(&selection, copy, false, &())?;
    println!("restored {} bytes to {copy:?}", restored.bytes);
    Ok(uploaded.problems.is_empty() && restored.problems.is_empty())
}
