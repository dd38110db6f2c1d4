//! A progress bar on a terminal, and warnings that do not garble it.

use std::collections::BTreeMap;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use dhtfs_client::{Error, Omission, Progress};
use indicatif::{ProgressBar, ProgressStyle};
use parking_lot::Mutex;
use serde_json::{Value, json};

use super::describe::with_text;
use crate::output::{Output, plain};

const TICK: Duration = Duration::from_millis(120);
/// As many as [`dhtfs_client::Problems`] keeps.
const MAX_LEFT_OUT: usize = 1000;
const WITHOUT_TOTAL: &str = "{spinner} {prefix} {binary_bytes}  {binary_bytes_per_sec}  {elapsed}";
const WITH_TOTAL: &str =
    "{prefix} {wide_bar} {binary_bytes}/{binary_total_bytes}  {binary_bytes_per_sec}  {eta} left";

/// Leaves the screen when it is dropped.
pub struct Bar {
    bar: ProgressBar,
    output: Output,
    left_out: Mutex<BTreeMap<PathBuf, Omission>>,
}

impl Bar {
    pub fn new(output: Output, doing: &'static str) -> Self {
        if !output.shows_progress() {
            return Self::hidden(output);
        }
        let bar = ProgressBar::new(0)
            .with_prefix(doing)
            .with_style(style(WITHOUT_TOTAL));
        bar.enable_steady_tick(TICK);
        Self {
            bar,
            output,
            left_out: Mutex::default(),
        }
    }

    /// Shows only warnings.
    pub fn hidden(output: Output) -> Self {
        Self {
            bar: ProgressBar::hidden(),
            output,
            left_out: Mutex::default(),
        }
    }

    /// The entries that an upload has left out.
    pub fn left_out_json(&self) -> Value {
        let entry = |(path, why): (&PathBuf, &Omission)| {
            let reason = match why {
                Omission::Home => "home",
                Omission::DhtfsMount => "dhtfs_mount",
                Omission::Subvolume | Omission::NestedSubvolume => "subvolume",
                Omission::Vanished => "vanished",
                _ => "mount",
            };
            with_text(json!({ "reason": reason }), "path", path)
        };
        self.left_out.lock().iter().map(entry).collect()
    }
}

impl Progress for Bar {
    fn add_total(&self, bytes: u64) {
        if bytes > 0 && self.bar.length() == Some(0) {
            self.bar.set_style(style(WITH_TOTAL));
        }
        self.bar.inc_length(bytes);
    }

    fn advance(&self, bytes: u64) {
        self.bar.inc(bytes);
    }

    fn file_done(&self, path: &Path) {
        if self.output.verbose > 0 {
            self.bar
                .suspend(|| self.output.note(plain(path.as_os_str().as_bytes())));
        }
    }

    fn warning(&self, problem: &Error) {
        self.bar.suspend(|| self.output.warn(problem));
    }

    fn left_out(&self, path: &Path, why: Omission) {
        let text = format!("left out {path:?}: {why}");
        // A subvolume looks like any other directory, so even `-q` must not hide that it is missed.
        self.bar.suspend(|| match why {
            Omission::Subvolume | Omission::NestedSubvolume => self.output.warn(text),
            // It has come as a warning too.
            Omission::Vanished => {}
            _ => self.output.note(text),
        });
        let mut left_out = self.left_out.lock();
        // Temporary files must not crowd a mount or a subvolume out of the list.
        if left_out.len() == MAX_LEFT_OUT
            && why != Omission::Vanished
            && let Some((vanished, _)) =
                left_out.iter().find(|(_, why)| **why == Omission::Vanished)
        {
            let vanished = vanished.clone();
            left_out.remove(&vanished);
        }
        if left_out.len() < MAX_LEFT_OUT {
            left_out.insert(path.to_owned(), why);
        }
    }

    fn cancelled(&self) -> bool {
        crate::signals::is_interrupted()
    }
}

impl Drop for Bar {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}

fn style(template: &str) -> ProgressStyle {
    ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_templates_are_valid() {
        for template in [WITHOUT_TOTAL, WITH_TOTAL] {
            assert!(ProgressStyle::with_template(template).is_ok());
        }
    }
}
