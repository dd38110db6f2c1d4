//! Serves a directory as a page of links, or several pages if it is long.

use axum::http::header::{CONTENT_SECURITY_POLICY, CONTENT_TYPE};
use dhtfs_client::{Content, Directory, Entry};
use jiff::Timestamp;

use super::media::encoded;
use super::reply::{Refusal, Reply};
use super::{Asked, conditions, parameter};
use crate::http::escape;
use crate::output::describe::{counted, size};

const MAX_ROWS: usize = 2000;
const MAX_PAGE_BYTES: usize = 1 << 20;
const MAX_TARGET_BYTES: usize = 1024;
const POLICY: &str =
    "default-src 'none'; style-src 'unsafe-inline'; base-uri 'none'; frame-ancestors 'none'";
const STYLE: &str = "\
    :root{color-scheme:light dark;font:16px/1.5 system-ui,sans-serif}\
    body{max-width:60rem;margin:2rem auto;padding:0 1rem}\
    h1{font-size:1.3rem}table{width:100%;border-collapse:collapse}\
    td,th{padding:.25rem .5rem;border-bottom:1px solid #8884;text-align:right;white-space:nowrap}\
    h1,tr>:first-child{text-align:left;white-space:pre-wrap;overflow-wrap:anywhere}\
    tr>:first-child{width:100%}";

pub fn answer(asked: &Asked, directory: &Directory, reply: &mut Reply) -> Result<(), Refusal> {
    let tag = format!("W/{}", conditions::tag(asked));
    let Some(head) = conditions::begin(asked, &tag, reply)? else {
        return Ok(());
    };
    let head = head.header(CONTENT_TYPE, "text/html; charset=utf-8");
    reply.whole(
        head.header(CONTENT_SECURITY_POLICY, POLICY),
        page(asked, directory)?,
    );
    Ok(())
}

/// Every link in it is relative, so that it works behind a proxy under any prefix.
fn page(asked: &Asked, directory: &Directory) -> Result<String, Refusal> {
    let here = match asked.request.uri.path().rsplit('/').next() {
        None | Some("") => "./".into(),
        Some(last) => format!("./{}/", escape(last)),
    };
    let parts = asked.path.split(|&byte| byte == b'/');
    let inside: String = parts
        .filter(|part| !part.is_empty())
        .map(|part| escape(part) + "/")
        .collect();
    let totals = directory.totals();
    let files = counted(totals.files, "file");
    let bytes = size(totals.bytes);
    let mut html = format!(
        "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
         <meta name=\"viewport\" content=\"width=device-width\">\n\
         <meta name=\"robots\" content=\"noindex\">\n\
         <title>/{inside}</title>\n<style>{STYLE}</style>\n<h1>/{inside}</h1>\n\
         <p>{files}, {bytes} · <a href=\"?tar\">Download as tar</a></p>\n\
         <table>\n<tr><th>Name</th><th>Size</th><th>Modified (UTC)</th></tr>\n"
    );
    if !inside.is_empty() {
        html += &format!("<tr><td><a href=\"{here}../\">../</a></td><td></td><td></td></tr>\n");
    }
    let mut last = parameter(asked.request, "after").unwrap_or_default();
    for (count, entry) in asked.browser.entries(directory, &last).enumerate() {
        if count == MAX_ROWS || html.len() >= MAX_PAGE_BYTES {
            let next = format!(
                "<a rel=\"next\" href=\"?after={}\">More</a>",
                encoded(&last)
            );
            return Ok(format!("{html}</table>\n<p>{next}</p>\n"));
        }
        let entry = entry?;
        html += &row(&here, &entry);
        last = entry.name;
    }
    Ok(html + "</table>\n")
}

fn row(here: &str, entry: &Entry) -> String {
    let text = escape(&entry.name);
    let href = encoded(&entry.name);
    let (name, size) = match &entry.content {
        Content::File(file) => (
            format!("<a href=\"{here}{href}\">{text}</a>"),
            size(file.size()),
        ),
        Content::Directory(inner) => (
            format!("<a href=\"{here}{href}/\">{text}/</a>"),
            size(inner.totals().bytes),
        ),
        Content::Symlink(target) => {
            let target = escape(&target[..target.len().min(MAX_TARGET_BYTES)]);
            (format!("{text} → {target}"), String::new())
        }
        _ => (text, String::new()),
    };
    let time = Timestamp::from_second(entry.metadata.mtime.seconds);
    let time = time.map_or(String::new(), |time| {
        time.strftime("%Y-%m-%d %H:%M").to_string()
    });
    format!("<tr><td>{name}</td><td>{size}</td><td>{time}</td></tr>\n")
}
