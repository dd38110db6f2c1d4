//! Checksummed base32 text that survives being pasted into mail, chat, notes and shells.

use std::ops::Range;

use data_encoding::BASE32_NOPAD;
use sha2::{Digest, Sha256};

use crate::markup;

const CHECKSUM_BYTES: usize = 4;
/// How JSON, HTML and quoted-printable mail spell a line break, a space or a quotation mark.
/// These have letters or digits in them, which must not be read as part of the text.
const ESCAPES: [&str; 13] = [
    "\\n", "\\r", "\\t", "<br>", "<br/>", "<br />", "&gt;", "&nbsp;", "&quot;", "=20", "=0d",
    "=0a", "=3e",
];
/// The longest text that is looked for at the start of every line, such as `Ann> ` or `REM `.
const MAX_MARGIN_BYTES: usize = 40;

/// `prefix`, then `payload` and its checksum in lower-case base32.
pub fn encode(prefix: &str, payload: &[u8]) -> String {
    let hash = Sha256::new_with_prefix(prefix).chain_update(payload);
    let bytes = [payload, &hash.finalize()[..CHECKSUM_BYTES]].concat();
    prefix.to_owned() + &BASE32_NOPAD.encode(&bytes).to_ascii_lowercase()
}

/// The payload of the one text from [`encode`] that is somewhere in `text`, which may be HTML, XML
/// or RTF, or have numbered lines.
pub fn decode(prefix: &str, text: &str) -> Result<Vec<u8>, PasteError> {
    let mut payload: Option<Vec<u8>> = None;
    let mut has_prefix: bool = false;
    for reading in markup::readings(text) {
        if let Some(found) = find(prefix, prefix, reading.as_bytes())?
            && *payload.get_or_insert_with(|| found.payload.clone()) != found.payload
        {
            return Err(PasteError::Several);
        }
        let squeezed: String = reading.replace(is_litter, "").to_ascii_lowercase();
        has_prefix |= squeezed.contains(prefix);
    }
    payload.ok_or(if has_prefix {
        PasteError::Checksum
    } else {
        PasteError::Prefix
    })
}

/// What [`find`] found.
pub struct Found {
    /// The bytes under the checksum.
    pub payload: Vec<u8>,
    /// Where it lies in the text, from its prefix to its last digit.
    pub span: Range<usize>,
}

/// Looks in `text` for `prefix`, followed by a payload and the start of the SHA-256 of `domain`
/// and the payload, in base32. It fails only if there are several with different payloads.
///
/// Case is ignored, and so is all but letters and digits: line breaks, quotes and comment marks.
/// The checksum alone tells where the payload ends and other words begin.
pub fn find(prefix: &str, domain: &str, text: &[u8]) -> Result<Option<Found>, PasteError> {
    let marker: Vec<u8> = prefix.bytes().filter(u8::is_ascii_alphanumeric).collect();
    let words = words(text);
    let starts_with_marker = |&first: &usize| {
        let letters = words[first..].iter().flat_map(|word| word.of(text));
        let head = letters.take(marker.len()).map(u8::to_ascii_lowercase);
        head.eq(marker.iter().copied())
    };
    let starts: Vec<usize> = (0..words.len()).filter(starts_with_marker).collect();
    // Each candidate stops where the next starts, which keeps the work linear.
    let ends = starts.iter().copied().skip(1).chain([words.len()]);
    let candidates = starts.iter().zip(ends);
    let mut all =
        candidates.filter_map(|(&start, end)| read(&words[start..end], text, marker.len(), domain));
    let Some(first) = all.next() else {
        return Ok(None);
    };
    if all.any(|other| other.payload != first.payload) {
        return Err(PasteError::Several);
    }
    Ok(Some(first))
}

/// A run of ASCII letters and digits.
struct Word {
    span: Range<usize>,
    /// Where its line starts.
    line: usize,
}

impl Word {
    fn of<'a>(&self, text: &'a [u8]) -> &'a [u8] {
        &text[self.span.clone()]
    }
}

fn words(text: &[u8]) -> Vec<Word> {
    let mut words = Vec::new();
    let mut line = 0;
    let mut at = 0;
    while at < text.len() {
        let rest = &text[at..];
        let letters = rest.iter().take_while(|c| c.is_ascii_alphanumeric());
        let length = letters.count();
        if length > 0 {
            let span = at..at + length;
            words.push(Word { span, line });
            at += length;
            continue;
        }
        if matches!(rest[0], b'\n' | b'\r') {
            line = at + 1;
        }
        let is_here = |escape: &&str| {
            let head = rest.get(..escape.len());
            head.is_some_and(|head| head.eq_ignore_ascii_case(escape.as_bytes()))
        };
        at += ESCAPES.into_iter().find(is_here).map_or(1, str::len);
    }
    words
}

/// Decodes `words`, less their first `skipped` letters, up to the first word that ends with the
/// checksum of all before it.
fn read(words: &[Word], text: &[u8], mut skipped: usize, domain: &str) -> Option<Found> {
    let first = words.first()?;
    let margin = &text[first.line..first.span.start];
    let is_in_margin = |word: &&Word| {
        margin.len() <= MAX_MARGIN_BYTES
            && word.span.end <= word.line + margin.len()
            && text[word.line..].starts_with(margin)
    };
    let mut hash = Sha256::new_with_prefix(domain);
    let mut hashed = 0;
    let mut bytes = Vec::new();
    // The bits that do not yet make a byte, and how many they are.
    let mut bits = 0u16;
    let mut count = 0;
    for word in words.iter().filter(|word| !is_in_margin(word)) {
        let (marker, digits) = word.of(text).split_at(skipped.min(word.span.len()));
        skipped -= marker.len();
        for digit in digits {
            bits = (bits << 5) | u16::from(value_of(*digit)?);
            count += 5;
            if count >= 8 {
                count -= 8;
                bytes.push((bits >> count) as u8);
                bits &= (1 << count) - 1;
            }
        }
        // Base32 ends with fewer than five spare bits, which are zero.
        if count < 5
            && bits == 0
            && let Some((payload, sum)) = bytes.split_last_chunk::<CHECKSUM_BYTES>()
        {
            hash.update(&payload[hashed..]);
            hashed = payload.len();
            if hash.clone().finalize().starts_with(sum) {
                return Some(Found {
                    payload: payload.to_vec(),
                    span: first.span.start..word.span.end,
                });
            }
        }
    }
    None
}

fn value_of(digit: u8) -> Option<u8> {
    match digit.to_ascii_lowercase() {
        letter @ b'a'..=b'z' => Some(letter - b'a'),
        number @ b'2'..=b'7' => Some(number - b'2' + 26),
        _ => None,
    }
}

/// Whether pasting may have added `c`: space, a quote, a bracket or an invisible mark.
pub fn is_litter(c: char) -> bool {
    c.is_whitespace() || "\"'`<>()[]‘’“”„«»\u{ad}\u{200b}\u{200e}\u{2060}\u{feff}".contains(c)
}

/// Why pasted text could not be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum PasteError {
    /// It is some other kind of text.
    #[error("it does not have the right prefix")]
    Prefix,
    /// It is mistyped or cut short.
    #[error("it fails its checksum, so it is mistyped or cut short")]
    Checksum,
    /// It holds several that are whole and differ.
    #[error("it holds more than one")]
    Several,
}

#[cfg(test)]
mod tests {
    use super::*;

    const PREFIX: &str = "dhtfs-thing:";

    /// `text` in lines of 20, each between `before` and `after`.
    fn wrapped(text: &str, before: &str, after: &str) -> String {
        let lines = text.as_bytes().chunks(20).map(String::from_utf8_lossy);
        lines.map(|line| [before, &line, after].concat()).collect()
    }

    #[test]
    fn it_is_found_whatever_surrounds_it() {
        // Five lengths give each way in which base32 can end.
        for payload in (60..65).map(|length| Vec::from_iter(0..length)) {
            let text = encode(PREFIX, &payload);
            for pasted in [
                format!("My dhtfs thing, from 21/12:\n\n{text}\nregards and thanks\n-- \nAnn"),
                format!("it starts with {PREFIX} like this: {text} ok?"),
                format!("{text}\n\n> {text}\n> {}", &text[..40]),
                format!("```\n{}```", wrapped(&text, "    ", "\n")),
                format!("{{\"notes\":\"mine\\n{}\"}}", wrapped(&text, "", "\\n")),
                text.replace('-', "–\n").to_uppercase(),
                wrapped(&text, "> > ", "\r\n"),
                wrapped(&text, "Ann> ", "\r"),
                wrapped(&text, "# ", "\n"),
                wrapped(&text, "| ", " |\n"),
                wrapped(&text, "&gt; ", "<br>\n"),
                wrapped(&text, "", "=\r\n"),
                wrapped(&text, "", "=20\n"),
                wrapped(&text, "", " \\\n"),
            ] {
                assert_eq!(decode(PREFIX, &pasted).as_ref(), Ok(&payload), "{pasted}");
            }
        }
    }

    #[test]
    fn it_is_found_in_markup_and_in_numbered_lines() {
        let payload = Vec::from_iter(0..200);
        let text = encode(PREFIX, &payload);
        let numbered = |separator: &str| -> String {
            let lines = wrapped(&text, "", "\n");
            let number = |(line, n)| format!("{n:6}{separator}{line}\n");
            lines.lines().zip(1..).map(number).collect()
        };
        let rtf =
            |body: String| format!("{{\\rtf1\\ansi{{\\fonttbl\\f0 Arial;}}\\f0\\fs24 {body}}}");
        for pasted in [
            wrapped(&text, "<p class=\"p1\"><span>", "</span></p>\n"),
            wrapped(&text, "<div\n dir=ltr>", "&#160;</div>"),
            wrapped(&text, "<w:p><w:t>", "</w:t></w:p>"),
            format!("<Notes>{}</Notes>", wrapped(&text, "", "&#xD;&#xA;")),
            format!("<a notes=\"{}\"/>", wrapped(&text, "", "&#10;")),
            format!("<a><![CDATA[{}]]></a>", wrapped(&text, "", "\n")),
            rtf(wrapped(&text, "", "\\par\r\n")),
            rtf(wrapped(&text, "{\\rtlch\\li-20 ", "\\'a0}\\line ")),
            numbered("\t"),
            numbered(":"),
            numbered(". "),
            format!("<pre>\n{}</pre>", numbered("\t")),
        ] {
            assert_eq!(decode(PREFIX, &pasted).as_ref(), Ok(&payload), "{pasted}");
        }
        let both = encode(PREFIX, b"other") + "\n" + &numbered("\t");
        assert_eq!(decode(PREFIX, &both), Err(PasteError::Several));
    }

    #[test]
    fn two_that_differ_a_damaged_one_and_none_are_told_apart() {
        let one = encode(PREFIX, b"one");
        let other = encode(PREFIX, b"other");
        for (text, error) in [
            (format!("old: {one}\nnew: {other}"), PasteError::Several),
            (format!("note\n{}\n", &one[..20]), PasteError::Checksum),
            (format!("note\n{one}a\n"), PasteError::Checksum),
            (PREFIX.repeat(100_000), PasteError::Checksum),
            ("about the dhtfs thing".to_owned(), PasteError::Prefix),
        ] {
            assert_eq!(decode(PREFIX, &text), Err(error));
        }
    }
}
