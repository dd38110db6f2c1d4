//! What a search looks for.

use std::borrow::Cow;

use crate::error::Result;
use crate::tree::read::filter::bad_pattern;
use crate::tree::store::exclude::pattern::{Glob, MATCHES_NOTHING, compile};

/// The most that a pattern's braces may expand to, in bytes.
const MAX_EXPANSION: usize = 64 << 10;

/// A glob on names or, if it has a slash, on the ends of paths. One that starts with a slash must match
/// the whole path, and one that ends with a slash matches only directories.
#[derive(Clone, Debug)]
pub struct Pattern {
    globs: Vec<Glob>,
    is_rooted: bool,
    ignores_case: bool,
}

impl Pattern {
    /// Compiles `text`, which has the syntax of a line of gitignore.
    pub fn new(text: &str, ignores_case: bool) -> Result<Self> {
        let body: &str = text
            .strip_prefix('.')
            .filter(|it| it.starts_with('/'))
            .unwrap_or(text);
        let is_rooted: bool = body.starts_with('/');
        let mut line: String = if is_rooted {
            body.to_owned()
        } else {
            format!("**/{body}")
        };
        if ignores_case {
            line = line.to_lowercase();
        }
        let mut budget: usize = MAX_EXPANSION;
        let globs: Vec<Glob> =
            compile(&line, &mut budget).map_err(|reason| bad_pattern(text, reason))?;
        if globs.is_empty() || body.is_empty() {
            return Err(bad_pattern(text, MATCHES_NOTHING));
        }
        Ok(Self {
            globs,
            is_rooted,
            ignores_case,
        })
    }

    /// Whether an entry of this name matches, if it lies in the right place.
    pub(super) fn may_match(&self, name: &[u8], is_directory: bool) -> bool {
        let name: Cow<[u8]> = self.folded(name);
        self.globs
            .iter()
            .any(|glob| glob.may_end_with(&name, is_directory))
    }

    /// Whether it matches the entry at `path` in a version called `name`, which counts as the path's
    /// first part unless the pattern starts at the top.
    pub(crate) fn matches(&self, name: &[u8], path: &[u8], is_directory: bool) -> bool {
        let name: Cow<[u8]> = self.folded(if self.is_rooted { b"" } else { name });
        let path: Cow<[u8]> = self.folded(path);
        let parts = [&name[..]]
            .into_iter()
            .chain(path.split(|&byte| byte == b'/'));
        let parts: Vec<&[u8]> = parts.filter(|part| !part.is_empty()).collect();
        self.globs
            .iter()
            .any(|glob| glob.matches(&parts, is_directory))
    }

    fn folded<'a>(&self, text: &'a [u8]) -> Cow<'a, [u8]> {
        if !self.ignores_case {
            return text.into();
        }
        let mut folded: Vec<u8> = Vec::with_capacity(text.len());
        for chunk in text.utf8_chunks() {
            folded.extend(chunk.valid().to_lowercase().bytes());
            folded.extend(chunk.invalid());
        }
        folded.into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_and_paths_match_as_documented() {
        let matches = |text, ignores_case, path: &str| {
            let pattern = Pattern::new(text, ignores_case).unwrap();
            let is_match = pattern.matches(b"docs", path.as_bytes(), false);
            assert!(
                !is_match || pattern.may_match(path.rsplit('/').next().unwrap().as_bytes(), false)
            );
            is_match
        };
        for text in [
            "*.txt",
            "b/*.txt",
            "/a/b/c.txt",
            "./a/**",
            "docs/a/*/c.*",
            "{x,c}.txt",
        ] {
            assert!(matches(text, false, "a/b/c.txt"), "{text}");
        }
        for text in [
            "c",
            "a/*.txt",
            "/b/c.txt",
            "/docs/a/b/c.txt",
            "c.txt/",
            "C.txt",
        ] {
            assert!(!matches(text, false, "a/b/c.txt"), "{text}");
        }
        assert!(matches("ÄRGER*", true, "Ärger.txt") && matches("!#x", false, "!#x"));
        for text in ["", "/", "[a", "a//b"] {
            assert!(Pattern::new(text, false).is_err(), "{text}");
        }
    }
}
