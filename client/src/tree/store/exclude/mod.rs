//! Rules for what an upload leaves out, in the syntax of gitignore.

pub(crate) mod pattern;

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs;
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustix::fs::{CWD, FileType, StatxAttributes};

use self::pattern::{Glob, MATCHES_NOTHING, compile};
use super::mounts::cached_stat;
use crate::error::{Error, Result};
use crate::text::decode_text;

const MAX_FILE_BYTES: u64 = 16 << 20;
/// The most that the braces of all patterns may expand to, in bytes of pattern.
const MAX_EXPANSION: usize = 2 << 20;

/// Patterns relative to the top of the tree; of those that match, the last decides. A pattern
/// may also start with the absolute path of that top.
#[derive(Clone, Debug, Default)]
pub struct Excludes {
    patterns: Vec<String>,
    /// How much of [`MAX_EXPANSION`] they take.
    expansion: usize,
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
        let text = decode_text(&bytes);
        // DOS ends a text file with Ctrl-Z.
        for (index, line) in lines(text.trim_end_matches('\u{1a}')).enumerate() {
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

    /// The patterns whose part before any wildcard names nothing that `exists` below a top with these
    /// absolute paths.
    pub(crate) fn misses(&self, tops: &[PathBuf], exists: impl Fn(&[u8]) -> bool) -> Vec<String> {
        let may_match =
            |glob: &Glob| !glob.is_anchored || exists(&glob.literal_prefix().0.join(&b'/'));
        let misses = |pattern: &&String| {
            let mut budget: usize = usize::MAX;
            globs(pattern, tops, &mut budget).is_ok_and(|globs| !globs.iter().any(may_match))
        };
        self.patterns.iter().filter(misses).cloned().collect()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.patterns.is_empty()
    }

    /// A warning for each pattern that can match nothing in any of the directories among `sources`.
    #[doc(hidden)]
    pub fn warnings(&self, sources: &[&Path]) -> Vec<String> {
        let trees: Vec<(Vec<PathBuf>, Matcher)> = (sources.iter())
            .filter(|source| source.is_dir())
            .filter_map(|source| {
                let tops = vec![
                    source.canonicalize().ok()?,
                    std::path::absolute(source).ok()?,
                ];
                let matcher = self.matcher(&tops).ok()?;
                Some((tops, matcher))
            })
            .collect();
        let warning = |pattern: &String| {
            let mut first_reason = None;
            for (tops, matcher) in &trees {
                let mut budget = usize::MAX;
                let globs = globs(pattern, tops, &mut budget).ok()?;
                // One glob that can match, in one tree, is enough.
                let reasons = globs.iter().map(|glob| matcher.obstacle(glob, &tops[1]));
                let reason = reasons.collect::<Option<Vec<_>>>()?.pop();
                first_reason.get_or_insert(reason.unwrap_or_else(|| MATCHES_NOTHING.into()));
            }
            let reason = first_reason?;
            Some(format!(
                "the exclude pattern {pattern:?} can match nothing: {reason}"
            ))
        };
        self.patterns.iter().filter_map(warning).collect()
    }

    fn add(&mut self, line: &str) -> Result<(), String> {
        // Git drops trailing spaces only, but a trailing tab is just as invisible.
        let trimmed = line.trim_end_matches([' ', '\t']);
        let backslashes = trimmed.len() - trimmed.trim_end_matches('\\').len();
        // An odd backslash escapes the first of the blanks.
        let line = &line[..line.len().min(trimmed.len() + backslashes % 2)];
        if !line.is_empty() {
            let mut budget = MAX_EXPANSION - self.expansion;
            compile(line, &mut budget)?;
            self.expansion = MAX_EXPANSION - budget;
            self.patterns.push(line.to_owned());
        }
        Ok(())
    }

    /// The matcher for paths relative to a top that has these absolute paths.
    pub(in crate::tree) fn matcher(&self, tops: &[PathBuf]) -> Result<Matcher> {
        let mut matcher = Matcher::default();
        // `add` has bounded the patterns, and each is compiled at most once more for each top.
        let mut budget = usize::MAX;
        for pattern in &self.patterns {
            let globs = globs(pattern, tops, &mut budget).map_err(|reason| Error::BadExclude {
                origin: format!("{pattern:?}"),
                reason: reason.into(),
            })?;
            globs.into_iter().for_each(|glob| matcher.push(glob));
        }
        Ok(matcher)
    }
}

/// Splits at LF, CR LF and CR. A CR is kept where git's users write one on purpose, to match the
/// `Icon\r` files of macOS: before a `]`, or before a CR LF.
fn lines(text: &str) -> impl Iterator<Item = &str> {
    // A CR at the very end is a line end, though `str::lines` would keep it.
    let text = text.strip_suffix('\r').unwrap_or(text);
    text.lines().flat_map(|line| {
        let is_deliberate = line.find('\r').is_some_and(|at| at + 1 == line.len());
        let mut rest = Some(line);
        std::iter::from_fn(move || {
            let text = rest.take()?;
            let ends_line = |&at: &usize| !matches!(text.as_bytes().get(at + 1), Some(b']'));
            let mut returns = text.match_indices('\r').map(|(at, _)| at);
            match returns.find(ends_line) {
                Some(at) if !is_deliberate => {
                    rest = Some(&text[at + 1..]);
                    Some(&text[..at])
                }
                _ => Some(text),
            }
        })
    })
}

/// The globs of `pattern` as it is written, then those of what follows `./` or one of `tops` in it.
fn globs(pattern: &str, tops: &[PathBuf], budget: &mut usize) -> Result<Vec<Glob>, &'static str> {
    let mut globs = compile(pattern, budget)?;
    let (negation, body) = pattern.split_at(usize::from(pattern.starts_with('!')));
    let tops = tops.iter().filter_map(|top| top.to_str()).chain(["."]);
    let below = tops.filter_map(|top| body.strip_prefix(top.trim_end_matches('/')));
    for body in below.filter(|body| body.starts_with('/')) {
        globs.extend(compile(&format!("{negation}{body}"), budget)?);
    }
    Ok(globs)
}

/// The patterns of one upload, in their order.
#[derive(Default)]
pub(in crate::tree) struct Matcher {
    globs: Vec<Glob>,
    /// The positions of the globs that end in a plain name, so that a long list of paths is cheap.
    by_name: HashMap<Vec<u8>, Vec<usize>>,
    /// The positions of the others.
    wild: Vec<usize>,
}

impl Matcher {
    /// Whether the entry at `path` below the top is left out, given that its parents are not.
    pub fn excludes(&self, path: &[u8], is_directory: bool) -> bool {
        if self.globs.is_empty() {
            return false;
        }
        let path: Vec<&[u8]> = path.split(|&byte| byte == b'/').collect();
        let last_match = |positions: &Vec<usize>| {
            let mut positions = positions.iter().copied();
            positions.rfind(|&at| self.globs[at].matches(&path, is_directory))
        };
        let named = path.last().and_then(|name| self.by_name.get(*name));
        let decisive = named.and_then(last_match).max(last_match(&self.wild));
        decisive.is_some_and(|at| !self.globs[at].is_negated)
    }

    /// Whether some path below the directory at `path` may match.
    pub fn may_match_below(&self, path: &[u8]) -> bool {
        self.globs.iter().any(|glob| {
            let (prefix, _): (Vec<Vec<u8>>, bool) = glob.literal_prefix();
            let mut pairs = prefix.iter().zip(path.split(|&byte| byte == b'/'));
            !glob.is_anchored || pairs.all(|(wanted, name)| wanted == name)
        })
    }

    fn push(&mut self, glob: Glob) {
        let positions = match glob.only_name() {
            Some(name) => self.by_name.entry(name).or_default(),
            None => &mut self.wild,
        };
        positions.push(self.globs.len());
        self.globs.push(glob);
    }

    /// Why `glob` can match nothing in the directory `top`, judged by its part before any wildcard.
    fn obstacle(&self, glob: &Glob, top: &Path) -> Option<String> {
        if !glob.is_anchored {
            return None;
        }
        let (prefix, is_whole) = glob.literal_prefix();
        let mut below = PathBuf::new();
        for (index, name) in prefix.iter().enumerate() {
            below.push(OsStr::from_bytes(name));
            let is_parent = !is_whole || index + 1 < prefix.len();
            let is_directory = match cached_stat(CWD, top.join(&below).as_os_str().as_bytes()) {
                // Looking inside a mount could hang, which may be the very reason for the pattern.
                Ok(stat) if stat.stx_attributes.contains(StatxAttributes::MOUNT_ROOT) => {
                    return None;
                }
                Ok(stat) => FileType::from_raw_mode(stat.stx_mode.into()) == FileType::Directory,
                Err(error) if error.kind() == io::ErrorKind::NotFound => {
                    return Some(format!(
                        "a pattern with a slash starts at {top:?}, which has no {below:?}"
                    ));
                }
                Err(_) => return None,
            };
            if !is_directory && (is_parent || glob.is_for_directories) {
                return Some(format!("{:?} is not a directory", top.join(&below)));
            }
            if is_parent && self.excludes(below.as_os_str().as_bytes(), true) {
                // A needless exclusion is harmless, but a needless `!` means files that are missed.
                return glob.is_negated.then(|| {
                    let inside = &below;
                    let instead = Path::new("/").join(&below).join("*");
                    format!("all of {inside:?} is left out; exclude {instead:?} in its place")
                });
            }
        }
        None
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
        Ok(excludes.patterns)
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

    #[test]
    fn a_carriage_return_that_belongs_to_a_name_is_kept() {
        let patterns = parse(b"Icon\r\r\nIcon[\r]\nlast\r").unwrap();
        assert_eq!(patterns, ["Icon\r", "Icon[\r]", "last"]);
    }

    #[test]
    fn braces_are_a_choice_only_with_a_comma() {
        for (pattern, matched, unmatched) in [
            ("{*}", "{guid}", "file"),
            ("{a}", "{a}", "a"),
            ("a}", "a}", "a"),
            ("{a,b", "{a,b", "a"),
            ("*.{jpg,png}", "x/y.png", "y.{jpg,png}"),
            ("{a,{b,c}d}", "cd", "c"),
            ("{{a,b}}", "{b}", "b"),
            (r"{a\,b}", "{a,b}", "a"),
            ("[{]a,b}", "{a,b}", "a"),
            ("x{,.txt}", "x.txt", "x"),
            ("{a/b,c}", "c", "x/c"),
            ("{**/a,b}", "x/y/a", "x/b"),
        ] {
            let mut excludes = Excludes::default();
            excludes.add_pattern(pattern).unwrap();
            let matcher = excludes.matcher(&[]).unwrap();
            assert!(matcher.excludes(matched.as_bytes(), false), "{pattern}");
            assert!(!matcher.excludes(unmatched.as_bytes(), false), "{pattern}");
        }
        let explosive = Excludes::default().add_pattern(&"{a,b}".repeat(64));
        assert!(explosive.unwrap_err().to_string().contains("too many"));
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn any_bytes_are_rules_or_a_named_error(bytes: Vec<u8>) {
            prop_assert!(matches!(parse(&bytes), Ok(_) | Err(Error::BadExclude { .. })), "{bytes:?}");
        }
    }
}
