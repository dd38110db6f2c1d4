//! Results on stdout; notes, warnings and errors on stderr.

pub mod describe;
pub mod listing;
pub mod log;
pub mod progress;

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};

use serde::Serialize;
use tracing::Level;

use self::log::say;
use crate::failure::Failure;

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

/// A reader that has gone, as `head` does, gets no message.
pub fn stdout_failed(cause: io::Error) -> Failure {
    match cause.kind() {
        io::ErrorKind::BrokenPipe => Failure::other(""),
        _ => Failure::other(format!("cannot write the output: {cause}")),
    }
}

/// `text` with whatever a terminal would act on, and bytes that are not UTF-8, spelt out.
pub fn plain(text: impl AsRef<[u8]>) -> String {
    let mut shown = String::new();
    for chunk in text.as_ref().utf8_chunks() {
        for c in chunk.valid().chars() {
            if acts_on_terminal(c) {
                shown.extend(c.escape_default());
            } else {
                shown.push(c);
            }
        }
        shown.extend(chunk.invalid().escape_ascii().map(char::from));
    }
    shown
}

/// `document` on one line. JSON itself would leave some of what a terminal acts on unescaped.
pub fn json_text(document: &serde_json::Value) -> String {
    let mut text = String::new();
    for c in document.to_string().chars() {
        match acts_on_terminal(c) {
            true => text += &format!("\\u{:04x}", u32::from(c)),
            false => text.push(c),
        }
    }
    text
}

fn acts_on_terminal(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nothing_that_a_terminal_acts_on_gets_through() {
        assert_eq!(plain("café 名"), "café 名");
        assert_eq!(plain(b"a\n\x1b[2J\xff"), r"a\n\u{1b}[2J\xff");
        assert_eq!(plain("\u{9b}\u{202e}"), r"\u{9b}\u{202e}");
        assert_eq!(json_text(&"é\n\u{9b}".into()), r#""é\n\u009b""#);
    }
}
