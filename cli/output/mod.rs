//! Results on stdout; notes, warnings and errors on stderr.

pub mod backups;
pub mod confirm;
pub mod describe;
mod escape;
pub mod listing;
pub mod log;
pub mod progress;
pub mod reviews;
pub mod sources;
pub mod table;
pub mod verdict;

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};

use serde::Serialize;
use tracing::Level;

pub use self::escape::{json_text, plain};
use self::log::say;
use crate::failure::{Failure, stdout_failed};

#[derive(Clone, Copy, Debug)]
pub struct Output {
    /// Whether stdout is to be one JSON document.
    pub is_json: bool,
    pub quiet: bool,
    pub verbose: u8,
}

impl Output {
    pub fn new(is_json: bool, quiet: bool, verbose: u8) -> Self {
        Self {
            is_json,
            quiet,
            verbose,
        }
    }

    /// Prints `document` under `--json`, and otherwise `text`.
    pub fn result(self, document: &impl Serialize, text: impl Display) -> Result<(), Failure> {
        if self.is_json {
            self.json(document)
        } else {
            self.line(text)
        }
    }

    pub fn json(self, document: &impl Serialize) -> Result<(), Failure> {
        self.line(json_text(
            &serde_json::to_value(document).map_err(Failure::other)?,
        ))
    }

    /// Prints `text` as it is, so what users wrote must have been through [`plain`].
    pub fn line(self, text: impl Display) -> Result<(), Failure> {
        writeln!(io::stdout(), "{text}").map_err(stdout_failed)
    }

    /// Says something that `-q` leaves out.
    pub fn note(self, text: impl Display) {
        if !self.quiet {
            say(Level::INFO, text);
        }
    }

    pub fn warn(self, text: impl Display) {
        say(Level::WARN, text);
    }

    pub fn fail(self, failure: &Failure) {
        if !failure.message.is_empty() {
            say(Level::ERROR, &failure.message);
        }
    }

    /// Whether progress bars are wanted.
    pub fn shows_progress(self) -> bool {
        !self.quiet && io::stderr().is_terminal()
    }

    /// What is to be logged: what `-q` or `-v` says, else `configured`, else only trouble.
    pub fn log_level(self, configured: Option<Level>) -> Level {
        match (self.quiet, self.verbose) {
            (true, _) => Level::ERROR,
            (_, 0) => configured.unwrap_or(Level::WARN),
            (_, 1) => Level::INFO,
            _ => Level::DEBUG,
        }
    }
}
