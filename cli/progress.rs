//! A progress bar on a terminal, and warnings that do not garble it.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::Duration;

use dhtfs_client::{Error, Progress};
use indicatif::{ProgressBar, ProgressStyle};

use crate::output::{Output, plain};

const TICK: Duration = Duration::from_millis(120);
const WITHOUT_TOTAL: &str = "{spinner} {prefix} {binary_bytes}  {binary_bytes_per_sec}  {elapsed}";
const WITH_TOTAL: &str =
    "{prefix} {wide_bar} {binary_bytes}/{binary_total_bytes}  {binary_bytes_per_sec}  {eta} left";

/// Leaves the screen when it is dropped.
pub struct Bar {
    bar: ProgressBar,
    output: Output,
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
        Self { bar, output }
    }

    /// Shows only warnings.
    pub fn hidden(output: Output) -> Self {
        Self {
            bar: ProgressBar::hidden(),
            output,
        }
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
