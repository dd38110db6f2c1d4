//! Results that may be too long to keep in memory: a line each, or one JSON list.

use std::fmt::Display;
use std::io::{self, BufWriter, Stdout, Write};

use dhtfs_client::{Error, Result};
use serde_json::Value;

use crate::output::{Output, json_text};

pub struct Listing {
    out: BufWriter<Stdout>,
    /// The name of the list, under `--json`.
    key: Option<&'static str>,
    count: u64,
}

impl Listing {
    pub fn new(output: Output, key: &'static str) -> Self {
        let key = output.is_json.then_some(key);
        Self {
            out: BufWriter::new(io::stdout()),
            key,
            count: 0,
        }
    }

    /// Prints `text` as it is, so what users wrote must have been through `plain`.
    pub fn add(&mut self, item: Value, text: impl Display) -> Result<()> {
        self.count += 1;
        let written = match self.key {
            Some(key) if self.count == 1 => write!(self.out, "{{\"{key}\":[{}", json_text(&item)),
            Some(_) => write!(self.out, ",{}", json_text(&item)),
            None => writeln!(self.out, "{text}"),
        };
        written.map_err(Error::Output)
    }

    /// Ends the list, and passes on how its making ended. After a failure, stdout is either
    /// empty or a whole document.
    pub fn end<T>(mut self, result: Result<T>) -> Result<T> {
        let written = match self.key {
            Some(_) if self.count > 0 => writeln!(self.out, "]}}"),
            Some(key) if result.is_ok() => writeln!(self.out, "{{\"{key}\":[]}}"),
            _ => Ok(()),
        };
        let flushed = written
            .and_then(|()| self.out.flush())
            .map_err(Error::Output);
        result.and_then(|value| flushed.map(|()| value))
    }
}
