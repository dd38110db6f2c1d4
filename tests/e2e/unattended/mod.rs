//! Backups that nobody watches: jobs, late backups, the units, and homes that cannot delete.

mod jobs;
mod late;
mod locking;
mod nights;
mod theft;
mod units;

use std::fs;
use std::process::Command;

use serde_json::Value;

use crate::support::cluster::*;

/// Runs a command that may need the kit's passphrase.
fn with_passphrase(home: &Home, args: &[&str]) -> Ran {
    let mut command = home.command(args);
    command.env("DHTFS_PASSPHRASE", "correct horse");
    Running::start(command, None).finish()
}

/// Exports the kit of `home` and locks it. Returns the kit's path.
fn lock(home: &Home) -> String {
    let kit = home.scratch("kit").to_str().unwrap().to_owned();
    with_passphrase(home, &["key", "export", &kit]).success();
    with_passphrase(home, &["key", "lock", &kit]).success();
    kit
}

/// `command` with the clock started at `time`, in the time zone of Berlin.
fn at(time: &str, command: &Command) -> Ran {
    let mut faked = Command::new("faketime");
    faked.args(["--exclude-monotonic", "-f", &format!("@{time}")]);
    faked.arg(command.get_program()).args(command.get_args());
    for (name, value) in command.get_envs() {
        match value {
            Some(value) => faked.env(name, value),
            None => faked.env_remove(name),
        };
    }
    faked.current_dir(command.get_current_dir().unwrap());
    faked.env("TZ", "CET-1CEST,M3.5.0,M10.5.0/3");
    Running::start(faked, None).finish()
}

/// Writes `config.toml`, with `SCRATCH` for the commands' working directory.
fn configure(home: &Home, text: &str) {
    let text = text.replace("SCRATCH/", home.scratch("").to_str().unwrap());
    fs::create_dir_all(home.path()).unwrap();
    fs::write(home.path().join("config.toml"), text).unwrap();
}

/// A command for a job that appends `line`, as a shell expands it, to the scratch file `log`.
fn logging(line: &str) -> String {
    format!(r#"["sh", "-c", 'echo "{line}" >> SCRATCH/log']"#)
}

fn log(home: &Home) -> Vec<String> {
    let text = fs::read_to_string(home.scratch("log")).unwrap_or_default();
    text.lines().map(String::from).collect()
}

fn versions(home: &Home) -> Vec<Value> {
    home.json(&["versions"])["versions"]
        .as_array()
        .unwrap()
        .clone()
}

/// Gives the scratch directory `docs` forty files, of which one depends on `night`.
fn write_docs(home: &Home, night: u64) {
    if !home.scratch("docs").exists() {
        for file in 0..40 {
            home.noise(format!("docs/{file}"), file, 3000);
        }
    }
    home.noise("docs/diary", 1000 + night, 5000);
}
