//! Links: the text that grants one file or tree.

use std::fmt;
use std::str::FromStr;

use data_encoding::BASE32_NOPAD;
use dhtfs_certs::pasted;
use dhtfs_storage::BlockId;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::error::{Error, Result};

const PREFIX: &str = "dhtfs:";
const CHECKSUM_DOMAIN: &str = "dhtfs-link";
pub(crate) const VERSION: u8 = 1;
/// The kind of a link that leads to a pointer instead of a manifest.
pub(crate) const PUBLISHED: u8 = 2;
const BODY_BYTES: usize = 66;
const CHECKSUM_BYTES: usize = 4;
const CHARACTERS: usize = (BODY_BYTES + CHECKSUM_BYTES) * 8 / 5;
/// A run of base32 this long is a link that lost its prefix. A SHA-256 in hex is shorter.
const UNMISTAKABLE_CHARACTERS: usize = 80;
/// Text with no prefix and more spaces than this is a long name.
const MOST_SPACES: usize = 4;

/// What a link leads to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum LinkKind {
    /// The bytes of one file.
    File,
    /// A directory and all below it.
    Directory,
}

/// The id and key of a root manifest. Whoever has it can read that file or tree and no other.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Link {
    pub(crate) kind: LinkKind,
    pub(crate) root: BlockId,
    pub(crate) key: [u8; 32],
}

impl Link {
    /// Whether this is a file or a directory.
    pub fn kind(&self) -> LinkKind {
        self.kind
    }

    /// The id of the root manifest.
    pub fn root(&self) -> BlockId {
        self.root
    }

    /// A name for what it leads to, since it carries none.
    pub fn name(&self) -> String {
        format!("dhtfs-{}", &self.root.to_string()[..8])
    }

    /// Reads `text` as a link, whatever pasting did to it. `None` means that it was not meant
    /// as one; an error, that it was and is mistyped.
    pub(crate) fn recognize(text: &str) -> Result<Option<Self>> {
        let body = match find(text.as_bytes())? {
            Some(found) => Some(found.payload),
            None => body_in(text)?,
        };
        body.as_deref().map(Self::from_body).transpose()
    }

    pub(crate) fn from_body(body: &[u8]) -> Result<Self> {
        let mistyped = |reason| Error::MistypedLink { reason };
        let unknown = |what, found| Error::UnknownLinkFormat { what, found };
        let (kind, rest) = match *body {
            [VERSION, 0, ref rest @ ..] => (LinkKind::File, rest),
            [VERSION, 1, ref rest @ ..] => (LinkKind::Directory, rest),
            [VERSION, PUBLISHED, ..] => return Err(Error::NotAFixedLink),
            [VERSION, kind, ..] => return Err(unknown("kind", kind)),
            [version, ..] => return Err(unknown("version", version)),
            [] => return Err(mistyped("it is too short")),
        };
        match rest.as_chunks() {
            (&[root, key], []) => Ok(Self {
                kind,
                root: BlockId::from_bytes(root),
                key,
            }),
            _ => Err(mistyped("its length is wrong")),
        }
    }
}

/// Splits `LINK[/path]`, with any text around it, into the link's checked bytes and the path.
/// `None` means that `source` was not meant as a link.
pub(crate) fn split(source: &[u8]) -> Result<Option<(Vec<u8>, &[u8])>> {
    let is_line_end = |byte: &u8| matches!(byte, b'\n' | b'\r');
    let mut parts = source.splitn(2, |&byte| byte == b'/');
    let head = parts.next().unwrap_or_default();
    let tail = parts.next().unwrap_or_default();
    // In `NAME/path` a file may be named after a link. Only a note of several lines, or a
    // gateway's URL, has a slash before the link that is meant.
    let is_note = source.iter().any(is_line_end) || tail.starts_with(b"/") && head.ends_with(b":");
    let found = match find(head)? {
        None if is_note => find(source)?,
        found => found,
    };
    let Some(found) = found else {
        let body = body_in(&String::from_utf8_lossy(head))?;
        return Ok(body.map(|body| (body, tail)));
    };
    let is_mere_debris = |text: &[u8]| {
        let text = String::from_utf8_lossy(text);
        text.chars()
            .all(|c| pasted::is_litter(c) || ".,;".contains(c))
    };
    let mut rest = source[found.span.end..].splitn(2, |&byte| byte == b'/');
    let gap = rest.next().unwrap_or_default();
    // A slash that comes after further words belongs to those.
    let mut path = rest.next().filter(|_| is_mere_debris(gap));
    if !is_mere_debris(&source[..found.span.start]) {
        path = path.and_then(|path| path.split(is_line_end).next());
    }
    Ok(Some((found.payload, path.unwrap_or_default())))
}

/// The whole link, of any kind, that is somewhere in `text`.
fn find(text: &[u8]) -> Result<Option<pasted::Found>> {
    pasted::find(PREFIX, CHECKSUM_DOMAIN, text).map_err(|_| Error::MistypedLink {
        reason: "the text holds more than one link",
    })
}

/// The checked bytes of a link that lost its prefix, or the fault of text that was meant as a link.
fn body_in(text: &str) -> Result<Option<Vec<u8>>> {
    let is_words = text.trim().matches(' ').count() > MOST_SPACES;
    let is_broken_link =
        |word: &str| word.len() >= UNMISTAKABLE_CHARACTERS && word.contains(PREFIX);
    let is_words = is_words && !text.split_whitespace().any(is_broken_link);
    let text: String = text.chars().filter(|&c| !pasted::is_litter(c)).collect();
    let text = text.trim_end_matches(['.', ',', ';']).to_ascii_lowercase();
    if let Some(body) = text.strip_prefix(PREFIX) {
        return decode(body).map(Some);
    }
    // A double click selects only what follows the colon.
    let runs = text.split(|c: char| !c.is_ascii_alphanumeric());
    let body = runs.max_by_key(|run| run.len()).unwrap_or_default();
    let strangers = body.bytes().filter(|c| b"0189".contains(c)).count();
    let is_varied = (b'a'..=b'z')
        .filter(|c| body.as_bytes().contains(c))
        .count()
        > 16;
    if body.len() >= UNMISTAKABLE_CHARACTERS && strangers <= 2 && is_varied && !is_words {
        return decode(body).map(Some);
    }
    Ok(None)
}

fn decode(text: &str) -> Result<Vec<u8>> {
    let mistyped = |reason| Error::MistypedLink { reason };
    let wrong_length = match text.len() {
        ..CHARACTERS => Some(mistyped("it is too short")),
        CHARACTERS => None,
        _ => Some(mistyped("it is too long")),
    };
    // The checksum comes first, so that a typo is never taken for a newer version.
    let bytes = BASE32_NOPAD
        .decode(text.to_ascii_uppercase().as_bytes())
        .unwrap_or_default();
    match bytes.split_last_chunk() {
        Some((body, sum)) if *sum == checksum(body) => Ok(body.to_vec()),
        _ => Err(wrong_length.unwrap_or(mistyped("its checksum does not match"))),
    }
}

fn checksum(body: &[u8]) -> [u8; CHECKSUM_BYTES] {
    let digest = Sha256::new()
        .chain_update(CHECKSUM_DOMAIN)
        .chain_update(body)
        .finalize();
    [digest[0], digest[1], digest[2], digest[3]]
}

impl FromStr for Link {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Self::recognize(text)?.ok_or(Error::NotALink)
    }
}

impl fmt::Display for Link {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let kind = match self.kind {
            LinkKind::File => 0,
            LinkKind::Directory => 1,
        };
        spell(f, kind, self.root.as_bytes(), &self.key)
    }
}

/// Writes the text of a link of any kind.
pub(crate) fn spell(
    f: &mut fmt::Formatter<'_>,
    kind: u8,
    place: &[u8; 32],
    key: &[u8; 32],
) -> fmt::Result {
    let mut bytes = [&[VERSION, kind][..], place, key].concat();
    bytes.extend(checksum(&bytes));
    let digits = BASE32_NOPAD.encode(&bytes).to_ascii_lowercase();
    write!(f, "{PREFIX}{digits}")
}

/// Leaves out the key, so that a link in a log grants nothing.
impl fmt::Debug for Link {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Link({:?}, {})", self.kind, self.root)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::AnyLink;
    use crate::content::memory::{noise, seeded};

    fn link() -> Link {
        let key = noise(1, 32).try_into().unwrap();
        Link {
            kind: LinkKind::Directory,
            root: BlockId::of(b"root"),
            key,
        }
    }

    fn is_mistyped(text: &str) -> bool {
        matches!(Link::recognize(text), Err(Error::MistypedLink { .. }))
    }

    #[test]
    fn a_link_survives_pasting() {
        let text = link().to_string();
        for pasted in [
            text.to_uppercase(),
            format!("  \"{text}\"\r\n"),
            format!("\u{feff}“{text}”."),
            format!("<{}\n> {}>", &text[..70], &text[70..]),
            text[PREFIX.len()..].to_owned(),
            text[2..].to_owned(),
        ] {
            assert_eq!(pasted.parse::<Link>().unwrap(), link(), "{pasted}");
        }
        let source = [text.as_bytes(), b"/a b/\xff@1"].concat();
        assert_eq!(
            AnyLink::split(&source).unwrap(),
            Some((AnyLink::Fixed(link()), &b"a b/\xff@1"[..]))
        );
    }

    #[test]
    fn a_link_is_found_in_a_note_but_not_in_a_path() {
        let text = link().to_string();
        let fixed = AnyLink::Fixed(link());
        let (head, tail) = text.split_at(60);
        for (pasted, path) in [
            (format!("here are the photos of our trip: {text} enjoy"), ""),
            (format!("{text}\nsent 21/12 by Ann"), ""),
            (format!("On 21/12 Ann wrote:\n| {head}\n| {tail}\nbye"), ""),
            (format!("look at\n{text}/a b/c\nand tell me"), "a b/c"),
            (format!("http://localhost:7422/{text}/a"), "a"),
            (format!("{text}/new\nline"), "new\nline"),
            (format!("{text}/{text}"), &text),
        ] {
            let split = AnyLink::split(pasted.as_bytes()).unwrap();
            assert_eq!(split, Some((fixed, path.as_bytes())), "{pasted}");
        }
        let inside = format!("docs/copy of {text}");
        assert_eq!(AnyLink::split(inside.as_bytes()).unwrap(), None);
        let other = Link {
            key: [0; 32],
            ..link()
        };
        assert!(is_mistyped(&format!("either {text} or {other}")));
        let cut = &text[..100];
        assert!(is_mistyped(&format!("the photos of our trip are {cut}")));
    }

    #[test]
    fn every_typo_and_truncation_is_reported_as_mistyped() {
        let text = link().to_string();
        for at in PREFIX.len()..text.len() {
            assert!(is_mistyped(&text[..at]));
            for typo in ["", "a", "7", "0", "é", "aa"] {
                let changed = format!("{}{typo}{}", &text[..at], &text[at + 1..]);
                assert!(changed == text || is_mistyped(&changed), "{changed}");
            }
        }
        assert!(is_mistyped(&text[20..]));
    }

    #[test]
    fn names_are_not_links() {
        let hex = BlockId::of(b"x").to_string();
        let words = "the quick brown fox jumps over the lazy dog ".repeat(3);
        for name in [
            "",
            "dhtfs",
            "dhtfs-0.1.tar",
            &words,
            &hex.repeat(2),
            &"a".repeat(200),
        ] {
            assert_eq!(Link::recognize(name).unwrap(), None, "{name}");
        }
    }

    #[test]
    fn a_newer_link_is_refused_by_name() {
        let mut bytes = vec![2; 90];
        bytes.extend(checksum(&bytes));
        let error = format!("{PREFIX}{}", BASE32_NOPAD.encode(&bytes)).parse::<Link>();
        assert!(matches!(
            error,
            Err(Error::UnknownLinkFormat {
                what: "version",
                found: 2
            })
        ));
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn arbitrary_text_is_never_a_link(text in "(dhtfs:)?([a-z2-7]{0,130}|.{0,130})") {
            prop_assert!(text.parse::<Link>().is_err());
        }

        #[test]
        fn links_round_trip(root: [u8; 32], key: [u8; 32]) {
            let link = Link { kind: LinkKind::File, root: BlockId::from_bytes(root), key };
            prop_assert_eq!(link.to_string().parse::<Link>().unwrap(), link);
        }
    }
}
