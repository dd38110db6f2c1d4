//! Entity tags, preconditions and ranges, as RFC 9110 has them.

use std::io;
use std::ops::Range;

use axum::body::Body;
use axum::http::header::{CACHE_CONTROL, ETAG, IF_MATCH, IF_NONE_MATCH, IF_RANGE, RANGE};
use axum::http::{HeaderMap, HeaderName, Response, StatusCode, response};
use data_encoding::HEXLOWER;

use super::Asked;
use super::reply::{Refusal, Reply};

/// The part of a file that a request asks for.
#[derive(Debug, PartialEq, Eq)]
pub enum Part {
    Whole,
    Range(Range<u64>),
    Unsatisfiable,
}

/// A strong tag that follows from the content alone, and gives away none of its keys.
pub fn tag(asked: &Asked) -> String {
    format!("\"{}\"", HEXLOWER.encode(&asked.node.content.digest()))
}

/// The start of a reply's head, or `None` if the reader's copy is current and it has been told so.
pub fn begin(
    asked: &Asked,
    tag: &str,
    reply: &mut Reply,
) -> Result<Option<response::Builder>, Refusal> {
    let headers = &asked.request.headers;
    let is_strong = !tag.starts_with("W/");
    let caching = if is_strong && !asked.is_published {
        "private, max-age=31536000, immutable"
    } else {
        "private, no-cache"
    };
    let head = Response::builder()
        .header(ETAG, tag)
        .header(CACHE_CONTROL, caching);
    if lists(headers, IF_MATCH, |theirs| is_strong && theirs == tag) == Some(false) {
        return Err(Refusal::Plain(
            StatusCode::PRECONDITION_FAILED,
            "it has another entity tag",
        ));
    }
    let is_alike = |theirs: &str| theirs.trim_start_matches("W/") == tag.trim_start_matches("W/");
    if lists(headers, IF_NONE_MATCH, is_alike) == Some(true) {
        // An empty body would be announced as `Content-Length: 0`, which a cache would take for
        // the length of its copy (section 8.6). A stream has no length to announce.
        let nothing = Body::from_stream(futures::stream::empty::<io::Result<Vec<u8>>>());
        reply.whole(head.status(StatusCode::NOT_MODIFIED), nothing);
        return Ok(None);
    }
    Ok(Some(head))
}

/// Whether the header, if there is one, is `*` or lists a tag that `matches`.
fn lists(headers: &HeaderMap, name: HeaderName, matches: impl Fn(&str) -> bool) -> Option<bool> {
    let values = headers
        .get_all(&name)
        .iter()
        .flat_map(|value| value.to_str());
    let mut tags = values.flat_map(|value| value.split(',')).map(str::trim);
    headers
        .contains_key(&name)
        .then(|| tags.any(|tag| tag == "*" || matches(tag)))
}

/// A range that is malformed, one of several, or meant for other content is ignored.
pub fn part(headers: &HeaderMap, tag: &str, size: u64) -> Part {
    let is_current = headers.get(IF_RANGE).is_none_or(|theirs| theirs == tag);
    let range = headers.get(RANGE).filter(|_| is_current);
    match range.and_then(|range| parse_range(range.to_str().ok()?, size)) {
        None => Part::Whole,
        Some(range) if range.is_empty() => Part::Unsatisfiable,
        Some(range) => Part::Range(range),
    }
}

fn parse_range(text: &str, size: u64) -> Option<Range<u64>> {
    let (unit, range) = text.split_once('=')?;
    let (first, last) = range
        .trim()
        .split_once('-')
        .filter(|_| unit.eq_ignore_ascii_case("bytes"))?;
    let number = |digits: &str| {
        let is_number = !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit());
        is_number.then(|| digits.parse().unwrap_or(u64::MAX))
    };
    match (first, last) {
        // The end of an empty file is all of it, which no range can express.
        ("", length) => Some(size.saturating_sub(number(length)?)..size).filter(|_| size > 0),
        (first, "") => Some(number(first)?..size),
        (first, last) => {
            let first = number(first)?;
            let last = number(last)?;
            (first <= last).then(|| first..last.saturating_add(1).min(size))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn part_for(range: &str, size: u64) -> Part {
        part(
            &HeaderMap::from_iter([(RANGE, range.parse().unwrap())]),
            "\"a\"",
            size,
        )
    }

    #[test]
    fn ranges_read_as_the_standard_says() {
        for (range, expected) in [
            ("bytes=0-0", Part::Range(0..1)),
            ("Bytes=5-", Part::Range(5..10)),
            ("bytes=-3", Part::Range(7..10)),
            ("bytes=-30", Part::Range(0..10)),
            ("bytes=9-99999999999999999999999", Part::Range(9..10)),
            ("bytes=10-", Part::Unsatisfiable),
            ("bytes=-0", Part::Unsatisfiable),
            ("bytes=5-4", Part::Whole),
            ("bytes=0-1,3-4", Part::Whole),
            ("bytes=+1-2", Part::Whole),
            ("bytes=-", Part::Whole),
            ("lines=0-1", Part::Whole),
        ] {
            assert_eq!(part_for(range, 10), expected, "{range}");
        }
        assert_eq!(part_for("bytes=0-", 0), Part::Unsatisfiable);
        assert_eq!(part_for("bytes=-1", 0), Part::Whole);
    }

    #[test]
    fn no_text_gives_a_range_outside_the_file() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..5000 {
            let text: String = (0..random.usize(..7))
                .flat_map(|_| random.choice(b"0129--, "))
                .map(|&byte| char::from(byte))
                .collect();
            let size = random.u64(..200);
            if let Part::Range(range) = part_for(&format!("bytes={text}"), size) {
                assert!(range.start < range.end && range.end <= size, "{text}");
            }
        }
    }
}
