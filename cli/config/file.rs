//! Reading `config.toml`, however an editor saved it.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::path::Path;

use dhtfs_client::internal::decode_text;
use toml::Spanned;
use toml::de::{DeString, DeTable, DeValue};

use super::Given;
use super::network::SWITCHES;
use crate::failure::Failure;

/// The table in which each job has one of its own.
pub const JOBS: &str = "jobs";

/// A key with its value.
pub type Pair<'a> = (&'a Spanned<DeString<'a>>, &'a Spanned<DeValue<'a>>);

/// The text of a `config.toml`, which names the line of each mistake.
pub struct Document<'a> {
    text: String,
    path: &'a Path,
}

impl<'a> Document<'a> {
    /// `bytes` are the contents of `path`.
    pub fn new(bytes: &[u8], path: &'a Path) -> Self {
        Self {
            text: tidy(&decode_text(bytes)),
            path,
        }
    }

    pub fn table(&self) -> Result<DeTable<'_>, Failure> {
        // The line itself is never quoted, since it may hold a ticket.
        let parsed = DeTable::parse(&self.text).map_err(|error| {
            let offset = error.span().map_or(0, |span| span.start);
            let example = r#"write each setting as in: capacity = "500G""#;
            self.mistake(offset, format!("{}; {example}", error.message()))
        });
        parsed.map(Spanned::into_inner)
    }

    /// The file and the line of the byte at `offset`.
    pub fn place(&self, offset: usize) -> String {
        let before = self.text.bytes().take(offset);
        format!(
            "{:?}, line {}",
            self.path,
            before.filter(|&b| b == b'\n').count() + 1
        )
    }

    pub fn mistake(&self, offset: usize, cause: impl Display) -> Failure {
        Failure::usage(format!("{}: {cause}", self.place(offset)))
    }
}

/// The entries of `table`, as the file orders them.
pub fn in_order<'a>(table: &'a DeTable<'a>) -> Vec<Pair<'a>> {
    let mut entries: Vec<Pair> = table.iter().collect();
    entries.sort_by_key(|(key, _)| key.span().start);
    entries
}

/// The node's settings in `bytes`, the contents of `path`. Each must be one of `keys`.
pub fn parse(
    bytes: &[u8],
    path: &Path,
    keys: &[&'static str],
) -> Result<BTreeMap<&'static str, Given>, Failure> {
    let document: Document = Document::new(bytes, path);
    let table: DeTable = document.table()?;
    let mut found = BTreeMap::new();
    for (key, value) in in_order(&table) {
        // A mistake in a job must not stop the node.
        if key.get_ref() == JOBS {
            continue;
        }
        let offset = key.span().start;
        let bad = |cause: &str| document.mistake(offset, cause);
        let is_switch: bool = SWITCHES.contains(&key.get_ref().replace('_', "-").as_str());
        let text: String = match value.get_ref() {
            DeValue::Boolean(value) if is_switch => value.to_string(),
            value => text_of(value).map_err(bad)?,
        };
        let key = known_key(key.get_ref(), keys).map_err(|cause| bad(&cause))?;
        let source = format!("{}: {key}", document.place(offset));
        if found.insert(key, Given { text, source }).is_some() {
            return Err(bad(&format!("{key} is set twice")));
        }
    }
    Ok(found)
}

/// `text` with the same lines, in the one form that TOML takes. Files that were joined have
/// byte-order marks in the middle, and DOS programs end theirs with Ctrl-Z.
fn tidy(text: &str) -> String {
    let is_padding = |c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}' | '\u{1a}');
    let text = text.replace("\r\n", "\n").replace('\u{a0}', " ");
    let lines = text.split(['\r', '\n']);
    Vec::from_iter(lines.map(|line| line.trim_matches(is_padding))).join("\n")
}

/// The one of `keys` that is `written`, with `_` for `-` or not.
pub fn known_key<'k>(written: &str, keys: &[&'k str]) -> Result<&'k str, String> {
    let spelt = written.replace('_', "-");
    let lower = spelt.to_lowercase();
    let distance = |key: &&str| {
        let shares_a_word = key.split('-').any(|word| lower.contains(word));
        let edits = strsim::damerau_levenshtein(key, &lower);
        (edits > 2, !shares_a_word, edits)
    };
    match keys.iter().copied().min_by_key(distance).unwrap_or("") {
        key if key == spelt => Ok(key),
        key => Err(format!(
            "there is no setting {written:?}; the nearest is {key:?}"
        )),
    }
}

/// A string, a whole number, or a list of strings with commas between them.
pub fn text_of(value: &DeValue) -> Result<String, &'static str> {
    let text = match value {
        DeValue::String(text) => Some(text.to_string()),
        DeValue::Integer(number) if number.radix() == 10 => Some(number.as_str().to_owned()),
        DeValue::Array(items) => {
            let texts = items.iter().map(|item| item.get_ref().as_str());
            let texts: Option<Vec<_>> = texts.collect();
            texts.map(|texts| texts.join(","))
        }
        DeValue::Table(_) => {
            return Err("settings go at the top level, and each job in a [jobs.NAME]");
        }
        _ => None,
    };
    match text {
        None => Err("the value must be text in quotes"),
        Some(text) if text.contains(char::REPLACEMENT_CHARACTER) => {
            Err("the value is in an unknown encoding; save the file as UTF-8")
        }
        Some(text) => Ok(text),
    }
}

#[cfg(test)]
pub mod tests {
    use super::*;

    const SAMPLE: &str = "# Büro\n\nzone = \"Büro 名\"\ncapacity\u{a0}= 2097152\n\
                          advertise = [\n  'a.example',\n  '[::1]:9',\n]\n";

    fn read(bytes: &[u8]) -> Result<Vec<String>, String> {
        let found = parse(bytes, Path::new("c"), &super::super::keys());
        let found = found.map_err(|failure| failure.message)?.into_values();
        Ok(found.map(|g| format!("{} {}", g.source, g.text)).collect())
    }

    /// `text` with each kind of line end, in each encoding, with and without a byte-order mark.
    pub fn as_editors_save(text: &str) -> Vec<Vec<u8>> {
        let mut files = Vec::new();
        for end in ["\n", "\r\n", "\r", " \u{a0}\t\n\u{feff}"] {
            for mark in ["", "\u{feff}"] {
                let text = mark.to_owned() + &text.replace('\n', end);
                files.push(text.encode_utf16().flat_map(u16::to_le_bytes).collect());
                files.push(text.encode_utf16().flat_map(u16::to_be_bytes).collect());
                files.push(text.trim_end().as_bytes().to_vec());
                files.push((text + "\u{1a}").into_bytes());
            }
        }
        files
    }

    #[test]
    fn a_file_reads_the_same_however_it_was_saved() {
        for file in as_editors_save(SAMPLE) {
            let expected = [
                r#""c", line 5: advertise a.example,[::1]:9"#,
                r#""c", line 4: capacity 2097152"#,
                r#""c", line 3: zone Büro 名"#,
            ];
            assert_eq!(read(&file).unwrap(), expected, "{file:?}");
        }
    }

    #[test]
    fn a_mistake_is_named_with_its_line() {
        for (line, cause) in [
            ("capcity = '1G'", r#""capcity"; the nearest is "capacity""#),
            ("Listen = '1'", r#""Listen"; the nearest is "listen""#),
            ("scrub = '1d'", r#""scrub"; the nearest is "scrub-every""#),
            ("trash_for = '1d'", "trash-for is set twice"),
            ("trash-for = '1d'", "duplicate key"),
            ("capacity = 500G", r#"capacity = "500G""#),
            ("zone = “attic”", r#"capacity = "500G""#),
            ("http = true", "text in quotes"),
            ("[node]", "top level"),
        ] {
            for file in as_editors_save(&format!("trash-for = '7d'\n\n{line}\nyyy = 1\n")) {
                let message = read(&file).unwrap_err();
                assert!(message.starts_with(r#""c", line 3: "#), "{message}");
                assert!(message.contains(cause), "{message}");
            }
        }
    }

    #[test]
    fn a_code_page_is_refused_in_a_value_but_not_in_a_comment() {
        assert_eq!(read(b"# B\xfcro\nzone = 'a'").unwrap().len(), 1);
        let message = read(b"\nzone = 'B\xfcro'").unwrap_err();
        assert!(message.contains("line 2") && message.contains("UTF-8"));
    }

    #[test]
    fn damaged_files_are_read_or_refused_with_a_line() {
        let mut rng = fastrand::Rng::with_seed(1);
        let files = as_editors_save(SAMPLE);
        for _ in 0..2000 {
            let mut file = rng.choice(&files).unwrap().clone();
            let at = rng.usize(..file.len());
            file[at] = rng.u8(..);
            file.truncate(rng.usize(at..2 * file.len()));
            if let Err(message) = read(&file) {
                assert!(message.starts_with(r#""c", line "#), "{message}");
            }
        }
    }
}
