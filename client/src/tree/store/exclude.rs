//! Rules for what an upload leaves out, in the syntax of gitignore.

use std::fs;
use std::io::Read;
use std::path::Path;

use ignore::gitignore::{Gitignore, GitignoreBuilder};

use crate::error::{Error, Result};
use crate::text::decode_text;

const MAX_FILE_BYTES: u64 = 16 << 20;

/// Patterns relative to the top of the tree; of those that match, the last decides. A pattern
/// may also start with the absolute path of that top.
#[derive(Clone, Debug, Default)]
pub struct Excludes {
    patterns: Vec<String>,
}

impl Excludes {
    /// Adds one pattern.
    pub fn add_pattern(&mut self, pattern: &str) -> Result<()> {
        // In a file a leading `#` starts a comment; nobody passes a comment as an argument.
        let escape = if pattern.starts_with('#') { "\\" } else { "" };
        let bad = |reason| Error::BadExclude {
            origin: format!("{pattern:?}"),
            reason,
        };
        self.add(&format!("{escape}{pattern}")).map_err(bad)
    }

    /// Adds the lines of a file in UTF-8, UTF-16 or UTF-32, with any line ends.
    pub fn add_file(&mut self, path: &Path) -> Result<()> {
        let bad = |reason| Error::BadExclude {
            origin: format!("{path:?}"),
            reason,
        };
        let bad_line = |index: usize, reason| bad(format!("line {}: {reason}", index + 1));
        let mut bytes = Vec::new();
        fs::File::open(path)
            .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
            .map_err(|error| bad(format!("the file cannot be read: {error}")))?;
        if bytes.len() as u64 > MAX_FILE_BYTES {
            return Err(bad("the file is larger than 16 MiB".into()));
        }
        let text = decode_text(&bytes).replace("\r\n", "\n");
        // DOS ends a text file with Ctrl-Z.
        for (index, line) in text
            .trim_end_matches('\u{1a}')
            .split(['\n', '\r'])
            .enumerate()
        {
            // Joined files have a byte-order mark in the middle.
            let line = line.trim_start_matches('\u{feff}');
            if line.starts_with('#') {
                continue;
            }
            if line.contains([char::REPLACEMENT_CHARACTER, '\0']) {
                let reason = "it is not Unicode text; save the file as UTF-8";
                return Err(bad_line(index, reason.into()));
            }
            self.add(line).map_err(|reason| bad_line(index, reason))?;
        }
        Ok(())
    }

    fn add(&mut self, line: &str) -> Result<(), String> {
        // Git drops trailing spaces only, but a trailing tab is just as invisible.
        let trimmed = line.trim_end();
        let line = if trimmed.ends_with('\\') {
            line
        } else {
            trimmed
        };
        let mut builder = GitignoreBuilder::new(".");
        builder
            .add_line(None, line)
            .map_err(|error| error.to_string().escape_debug().to_string())?;
        self.patterns.push(line.to_owned());
        Ok(())
    }

    /// The matcher for paths relative to a top that has these absolute paths.
    pub(super) fn matcher(&self, tops: &[&Path]) -> Result<Gitignore> {
        let bad = |error: ignore::Error| Error::BadExclude {
            origin: "the patterns".into(),
            reason: error.to_string(),
        };
        let mut builder = GitignoreBuilder::new(".");
        for pattern in &self.patterns {
            builder.add_line(None, pattern).map_err(bad)?;
            let (negation, glob) = pattern.split_at(usize::from(pattern.starts_with('!')));
            let tops = tops.iter().filter_map(|top| top.to_str()).chain(["."]);
            let below = tops.filter_map(|top| glob.strip_prefix(top.trim_end_matches('/')));
            for glob in below.filter(|glob| glob.starts_with('/')) {
                builder
                    .add_line(None, &format!("{negation}{glob}"))
                    .map_err(bad)?;
            }
        }
        builder.build().map_err(bad)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::content::memory::seeded;

    fn parse(bytes: &[u8]) -> Result<Vec<String>> {
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, bytes).unwrap();
        let mut excludes = Excludes::default();
        excludes.add_file(file.path())?;
        Ok(excludes
            .patterns
            .into_iter()
            .filter(|pattern| !pattern.is_empty())
            .collect())
    }

    #[test]
    fn a_file_reads_the_same_however_it_was_saved() {
        let lines = ["*.log", "", "# café", "Büro/ \t", "!上.log"];
        for mark in ["", "\u{feff}"] {
            for end in ["\n", "\r\n", "\r"] {
                let text = format!("{mark}{}", lines.join(end));
                for bytes in [
                    text.clone().into_bytes(),
                    text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
                    text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
                    text.chars()
                        .flat_map(|c| u32::from(c).to_le_bytes())
                        .collect(),
                    text.chars()
                        .flat_map(|c| u32::from(c).to_be_bytes())
                        .collect(),
                ] {
                    assert_eq!(
                        parse(&bytes).unwrap(),
                        ["*.log", "Büro/", "!上.log"],
                        "{bytes:?}"
                    );
                }
            }
        }
    }

    #[test]
    fn a_line_that_cannot_be_understood_is_named() {
        for bytes in [
            &b"# caf\xe9\r\nB\xfcro\r\n"[..],
            b"a\n[z-a]\n",
            b"abc\nd\0\r\0\n\0",
        ] {
            let message = parse(bytes).unwrap_err().to_string();
            assert!(message.contains("line 2"), "{message}");
        }
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn any_bytes_are_rules_or_a_named_error(bytes: Vec<u8>) {
            prop_assert!(matches!(parse(&bytes), Ok(_) | Err(Error::BadExclude { .. })), "{bytes:?}");
        }
    }
}
