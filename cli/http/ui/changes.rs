//! One path through all versions, and all paths between two.

use std::os::unix::ffi::OsStrExt;

use dhtfs_client::{Change, Content, Error, Result, Revision, Selection, Version};

use super::page::{MAX_ROWS, Page, text, when};
use crate::http::escape;
use crate::output::describe::{change_word, inner_path, local_time, size};

pub fn show_history(page: &mut Page) -> Result<()> {
    let version: Version = page.version("v")?;
    let selection: Selection = page.selection()?;
    let path: &[u8] = selection.path();
    let slash: &[u8] = if path.is_empty() { b"" } else { b"/" };
    page.heading([b"History of ", version.name().as_bytes(), slash, path].concat());
    let (revisions, _) = page.ui.client.history(&selection, &*page)?;
    let row = |revision: &Revision| {
        let version: &Version = &revision.version;
        let [label, bytes, download]: [String; 3] = match revision.change {
            Change::Removed => [version.label(), String::new(), String::new()],
            _ => [
                page.link("/browse", version, path, version.label()),
                size(revision.bytes),
                page.download_link(version, path, revision.is_directory),
            ],
        };
        [
            label,
            when(version),
            text(version.host()),
            chip(revision.change),
            bytes,
            download,
        ]
    };
    let rows: Vec<[String; 6]> = revisions.iter().rev().map(row).collect();
    page.table(["Version", "Time", "~Host", "Change", "~#Size", "#"], rows);
    Ok(())
}

pub fn show_difference(page: &mut Page) -> Result<()> {
    let new: Version = page.version("v")?;
    let all: Vec<Version> = page.versions_like(&new);
    let old: Version = if page.parameter("old").is_empty() {
        all.iter()
            .take_while(|it| **it != new)
            .filter(|it| it.host() == new.host())
            .last()
            .unwrap_or(&new)
            .clone()
    } else {
        page.version("old")?
    };
    page.heading([b"Changes in ", new.name().as_bytes()].concat());
    let form: String = page.form("/changes", r#"class="actions""#);
    let choices: String = choice("From", "old", &all, &old) + &choice("to", "v", &all, &new);
    page.add(format!("{form}{choices}<button>Compare</button></form>"));
    let mut rows: Vec<[String; 3]> = Vec::new();
    let compared = page.ui.client.diff(
        &old.clone().into(),
        &new.clone().into(),
        |path, change, content| {
            let is_directory: bool = matches!(content, Content::Directory(_));
            if rows.len() == MAX_ROWS {
                return Err(Error::Interrupted);
            }
            // A directory's time follows its entries.
            if !(is_directory && change == Change::Metadata) {
                let within: &Version = if change == Change::Removed {
                    &old
                } else {
                    &new
                };
                let name: String = text(inner_path(path)) + if is_directory { "/" } else { "" };
                rows.push([
                    page.link("/browse", within, path, name),
                    chip(change),
                    size(content.size()),
                ]);
            }
            Ok(())
        },
    );
    let is_cut: bool = rows.len() == MAX_ROWS && compared.is_err();
    if !rows.is_empty() {
        page.table(["Path", "Change", "#Size"], rows);
    } else if compared.is_ok() {
        page.hint("No file differs.");
    }
    if is_cut {
        page.hint(format!(
            "These are the first {MAX_ROWS}; `dhtfs diff` lists all."
        ));
        return Ok(());
    }
    compared.inspect_err(|_| page.warn("The comparison ends early."))
}

fn chip(change: Change) -> String {
    format!(r#"<span class="state {0}">{0}</span>"#, change_word(change))
}

fn choice(label: &str, name: &str, versions: &[Version], chosen: &Version) -> String {
    let option = |version: &Version| {
        let selected: &str = if version == chosen { " selected" } else { "" };
        let words: String = escape(format!(
            "{}: {}",
            version.label(),
            local_time(version.time())
        ));
        format!(
            r#"<option value="{}"{selected}>{words}</option>"#,
            version.id()
        )
    };
    let options: String = versions.iter().rev().map(option).collect();
    format!(r#"<label>{label} <select name="{name}">{options}</select></label>"#)
}
