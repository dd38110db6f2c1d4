//! The headers that tell a browser what a stored file is, what to call it and what it may do.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};

pub const SNIFFED_BYTES: u64 = 4096;
/// All but the characters that mean nothing in a URL, an attribute or a header.
const RESERVED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~');

/// A stored document runs no script and loads nothing from elsewhere. It also has no origin, and
/// such a document sends no `Referer`, whatever policy it sets for itself.
const DOCUMENT_POLICY: &str = "sandbox allow-downloads; default-src 'none'; img-src 'self' data:; \
    media-src 'self'; style-src 'self' 'unsafe-inline'; base-uri 'none'; form-action 'none'";
/// Browsers' own players and viewers do not work in a sandbox.
const PLAYER_POLICY: &str =
    "default-src 'none'; media-src 'self'; object-src 'self'; style-src 'unsafe-inline'";

pub fn type_by_name(name: &[u8]) -> Option<&'static str> {
    mime_guess::from_path(&*String::from_utf8_lossy(name)).first_raw()
}

/// For a file whose name says nothing, as under a link of its own.
pub fn type_by_content(start: &[u8]) -> &'static str {
    // The last character may be cut in two.
    let is_utf8 = str::from_utf8(start).map_or_else(|flaw| flaw.error_len().is_none(), |_| true);
    match infer::get(start) {
        _ if is_utf8 && !start.contains(&0) && !start.starts_with(b"%PDF-") => "text/plain",
        Some(known) => known.mime_type(),
        None => "application/octet-stream",
    }
}

/// Markup declares its own encoding. In other text, a byte-order mark overrides this one.
pub fn with_charset(media_type: &str) -> String {
    match media_type.strip_prefix("text/") {
        None | Some("html" | "xml") => media_type.into(),
        Some(_) => format!("{media_type}; charset=utf-8"),
    }
}

pub fn policy(media_type: &str) -> &'static str {
    match media_type.split_once('/') {
        Some(("audio" | "video", format)) if !format.contains("xml") => PLAYER_POLICY,
        Some(("application", "pdf")) => PLAYER_POLICY,
        _ => DOCUMENT_POLICY,
    }
}

/// Gives the name twice: in tame ASCII for curl and its like, and in full for browsers.
pub fn disposition(name: &[u8], is_download: bool) -> String {
    let name = String::from_utf8_lossy(name);
    let tame = name.replace(
        |c: char| !c.is_ascii_alphanumeric() && !" .-+,()".contains(c),
        "_",
    );
    let manner = if is_download { "attachment" } else { "inline" };
    format!(
        "{manner}; filename=\"{tame}\"; filename*=UTF-8''{}",
        encoded(name.as_bytes())
    )
}

/// `name` as one part of a URL's path, or as a value in its query.
pub fn encoded(name: &[u8]) -> String {
    percent_encode(name, RESERVED).to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_name_breaks_out_of_its_header() {
        assert_eq!(
            disposition(b"a\";\r\nX: \\\xc3\xa9\xff.txt", false),
            "inline; filename=\"a____X_ ___.txt\"; \
             filename*=UTF-8''a%22%3B%0D%0AX%3A%20%5C%C3%A9%EF%BF%BD.txt"
        );
    }

    #[test]
    fn only_a_name_makes_a_file_markup_and_markup_is_sandboxed() {
        assert_eq!(
            type_by_content(b"<!DOCTYPE html><script>\xc3"),
            "text/plain"
        );
        assert_eq!(type_by_content(b"\x89PNG\r\n\x1a\n"), "image/png");
        assert_eq!(type_by_content(b"\0\xff"), "application/octet-stream");
        for name in ["a.html", "a.SVG", "a.xhtml", "a.xml", "a.mht"] {
            assert!(policy(type_by_name(name.as_bytes()).unwrap()).starts_with("sandbox"));
        }
    }
}
