//! The keys of a job. It takes the flags of `upload` and `forget` by their names, and those commands'
//! own parsers judge the values.

use std::error::Error as _;
use std::ffi::OsString;

use clap::{Arg, ArgAction, Args as _, Command};
use toml::de::DeValue;

use super::{one_text, texts};
use crate::commands::{forget, upload};
use crate::config::file::known_key;

/// The keys that are no flag of either command.
const OWN_KEYS: [&str; 11] = [
    "paths",
    "command",
    "every",
    "at",
    "check",
    "before",
    "after",
    "on-success",
    "on-failure",
    "hook-timeout",
    "timeout",
];
/// The flags of `upload` that make no sense in a job.
const NOT_FOR_JOBS: [&str; 2] = ["dry-run", "stdin-from-command"];

/// The commands whose flags a job takes.
pub struct Flags {
    upload: Command,
    forget: Command,
}

impl Flags {
    pub fn new() -> Self {
        Self {
            upload: upload::Args::augment_args(Command::new("upload")),
            forget: forget::Args::augment_args(Command::new("forget")),
        }
    }

    fn all(&self) -> impl Iterator<Item = (&str, &Arg, &Command)> {
        let named = |command| {
            Command::get_arguments(command)
                .filter_map(move |arg| Some((arg.get_long()?, arg, command)))
        };
        let of_upload = named(&self.upload).filter(|(key, ..)| !NOT_FOR_JOBS.contains(key));
        of_upload.chain(named(&self.forget).filter(|(key, ..)| is_retention(key)))
    }

    /// The job's key that `written` spells, or why there is none.
    pub fn key(&self, written: &str) -> Result<&str, String> {
        let keys: Vec<&str> = OWN_KEYS
            .into_iter()
            .chain(self.all().map(|(key, ..)| key))
            .collect();
        known_key(written, &keys).map_err(|unknown| {
            match known_key(written, &crate::config::keys()) {
                Ok(key) => {
                    format!("{key} is a setting of the node, and goes above the first [jobs.NAME]")
                }
                Err(_) => unknown,
            }
        })
    }

    /// The arguments that `key = value` stands for, and the values in them.
    pub fn arguments(
        &self,
        key: &str,
        value: &DeValue,
    ) -> Result<(Vec<OsString>, Vec<String>), String> {
        let (_, arg, command) = self
            .all()
            .find(|(name, ..)| *name == key)
            .ok_or("it is no flag")?;
        let values: Vec<String> = match (arg.get_action(), value) {
            (ArgAction::SetTrue, DeValue::Boolean(is_set)) => {
                return Ok((
                    Vec::from_iter(is_set.then(|| format!("--{key}").into())),
                    Vec::new(),
                ));
            }
            (ArgAction::SetTrue, _) => return Err("write true or false, without quotes".to_owned()),
            (ArgAction::Append, _) => texts(value)?,
            _ => vec![one_text(value)?],
        };
        let arguments: Vec<String> = values
            .iter()
            .map(|value| format!("--{key}={value}"))
            .collect();
        for (argument, value) in arguments.iter().zip(&values) {
            if let Err(error) = command.clone().try_get_matches_from(["", argument, "."]) {
                let cause: String = error
                    .source()
                    .map_or(error.kind().to_string(), ToString::to_string);
                return Err(format!("{value:?}: {cause}"));
            }
        }
        Ok((arguments.into_iter().map(OsString::from).collect(), values))
    }
}

pub fn is_retention(key: &str) -> bool {
    key.starts_with("keep-")
}
