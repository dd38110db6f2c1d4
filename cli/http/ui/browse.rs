//! A directory's entries, or a file with its preview.

use std::os::unix::ffi::OsStrExt;

use dhtfs_client::internal::decode_text;
use dhtfs_client::{Content, Directory, Entry, File, Metadata, Node, Result, Selection, Version};
use jiff::Timestamp;

use super::page::{MAX_ROWS, Page, bar, child, when};
use crate::http::escape;
use crate::http::gateway::media::{encoded, type_by_content, type_by_name};
use crate::output::describe::{counted, kind, local_time, size};

const PREVIEW_BYTES: u64 = 64 << 10;
const MAX_PICTURE_BYTES: u64 = 64 << 20;
const MAX_TARGET_BYTES: usize = 1024;
/// The image types that browsers show. In an `<img>`, an SVG runs no script and loads nothing.
const PICTURES: [&str; 7] = ["png", "jpeg", "gif", "webp", "avif", "bmp", "svg+xml"];

pub fn show(page: &mut Page) -> Result<()> {
    let version: Version = page.version("v")?;
    let selection: Selection = page.selection()?;
    let path: &[u8] = selection.path();
    page.trail("/browse", &version, path);
    if version.skipped() > 0 {
        page.warn(format!(
            "This version lacks {} that its upload could not read.",
            counted(version.skipped(), "file")
        ));
    }
    let history: String = page.link("/history", &version, path, "History");
    let node: Node = page
        .ui
        .browser
        .resolve(&version.link(), path)
        .inspect_err(|_| page.add(&history))?;
    let (actions, facts): (String, String) = match &node.content {
        Content::Directory(directory) => (
            page.download_link(&version, path, true)
                + &history
                + &page.link("/space/entries", &version, path, "Space"),
            counted(directory.totals().files, "file"),
        ),
        Content::File(_) => (
            format!(
                r#"{}{history}<a href="{}">Open</a>"#,
                page.download_link(&version, path, false),
                page.stored_url(&version, path)
            ),
            format!(
                "modified {}",
                node.metadata.as_ref().map_or("-".to_owned(), modified)
            ),
        ),
        other => (history, format!("{}{}", kind(other), target(other))),
    };
    let bytes: String = size(node.content.size());
    page.add(format!(
        r#"<p class="actions">{actions}<small>{bytes} · {facts} · backed up {}</small></p>"#,
        when(&version)
    ));
    match &node.content {
        Content::Directory(directory) => list(page, &version, path, directory),
        Content::File(file) => preview(page, &version, &selection, file)?,
        _ => {}
    }
    Ok(())
}

fn list(page: &mut Page, version: &Version, path: &[u8], directory: &Directory) {
    let mut last: Vec<u8> = page.parameter("after");
    let mut rows: Vec<[String; 4]> = Vec::new();
    let mut has_more: bool = false;
    let mut entries = page.ui.browser.entries(directory, &last);
    while let Some(entry) = entries.next() {
        let Entry {
            name,
            metadata,
            content,
            ..
        } = match entry {
            Ok(_) if rows.len() == MAX_ROWS => {
                has_more = true;
                break;
            }
            Ok(entry) => entry,
            Err(cause) => {
                page.warn(format!(
                    "Some of this directory's entries cannot be read: {cause}"
                ));
                entries.skip_page();
                continue;
            }
        };
        let slash: &str = if matches!(content, Content::Directory(_)) {
            "/"
        } else {
            ""
        };
        rows.push([
            page.link(
                "/browse",
                version,
                &child(path, &name),
                escape(&name) + slash,
            ) + &target(&content),
            modified(&metadata),
            size(content.size()),
            bar(content.size(), directory.totals().bytes),
        ]);
        last = name;
    }
    page.table(["Name", "~Modified", "#Size", "~"], rows);
    if has_more {
        let url: String = page.url_of("/browse", version, path);
        page.add(format!(
            r#"<p><a rel="next" href="{url}&amp;after={}">More</a></p>"#,
            encoded(&last)
        ));
    }
}

fn preview(page: &mut Page, version: &Version, selection: &Selection, file: &File) -> Result<()> {
    let reader = page
        .ui
        .browser
        .open(file.clone())
        .until(PREVIEW_BYTES.min(file.size()));
    let mut start: Vec<u8> = Vec::new();
    while (start.len() as u64) < PREVIEW_BYTES.min(file.size()) {
        let at: u64 = start.len() as u64;
        start.extend(reader.read(at, PREVIEW_BYTES - at)?);
    }
    let sniffed: &str = type_by_content(&start);
    let media_type: &str = type_by_name(selection.name().as_bytes()).unwrap_or(sniffed);
    let is_picture: bool = media_type
        .strip_prefix("image/")
        .is_some_and(|it| PICTURES.contains(&it));
    let is_utf16: bool = matches!(start[..], [0xff, 0xfe, ..] | [0xfe, 0xff, ..]);
    if is_picture && file.size() <= MAX_PICTURE_BYTES {
        let url: String = page.stored_url(version, selection.path());
        page.add(format!(
            r#"<section><img src="{url}" alt="The stored picture"></section>"#
        ));
    } else if sniffed == "text/plain"
        || (media_type.starts_with("text/") && (is_utf16 || !start.contains(&0)))
    {
        let line = |line: &str| Vec::from_iter(line.split('\t').map(escape)).join("\t") + "\n";
        let lines: String = decode_text(&start).lines().map(line).collect();
        page.add(format!("<section><pre>\n{lines}</pre></section>"));
        if file.size() > PREVIEW_BYTES {
            page.hint(format!("These are the first {}.", size(PREVIEW_BYTES)));
        }
    } else {
        page.hint("There is no preview of this file.");
    }
    Ok(())
}

fn modified(metadata: &Metadata) -> String {
    Timestamp::from_second(metadata.mtime.seconds).map_or(String::new(), |time| {
        format!("<time>{}</time>", local_time(time))
    })
}

fn target(content: &Content) -> String {
    match content {
        Content::Symlink(target) => format!(
            " → {}",
            escape(&target[..target.len().min(MAX_TARGET_BYTES)])
        ),
        _ => String::new(),
    }
}
