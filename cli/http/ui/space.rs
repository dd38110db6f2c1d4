//! What takes the space: by name, by version, or by the entries of a directory.

use std::cmp::Reverse;
use std::os::unix::ffi::OsStrExt;

use dhtfs_client::{Result, Selection, Usage, Usages, Version};

use super::page::{MAX_ROWS, Page, child, percent, text};
use crate::output::describe::{counted, size};

pub fn show_names(page: &mut Page) -> Result<()> {
    page.heading("Space");
    let mut usages: Usages = page.ui.client.usage_by_name(&page.versions, &*page)?;
    usages.rows.sort_by_key(|row| Reverse(row.stored_bytes));
    draw(page, &usages, |page, row| {
        Some(page.url_of("/space/versions", row.version.as_ref()?, b""))
    });
    Ok(())
}

pub fn show_versions(page: &mut Page) -> Result<()> {
    let version: Version = page.version("v")?;
    page.heading([b"Space of ", version.name().as_bytes()].concat());
    let mut usages: Usages = page
        .ui
        .client
        .usage_by_version(&page.versions_like(&version), &*page)?;
    usages.rows.reverse();
    draw(page, &usages, |page, row| {
        Some(page.url_of("/space/entries", row.version.as_ref()?, b""))
    });
    Ok(())
}

pub fn show_entries(page: &mut Page) -> Result<()> {
    let version: Version = page.version("v")?;
    let selection: Selection = page.selection()?;
    page.trail("/space/entries", &version, selection.path());
    let mut usages: Usages = page.ui.client.usage_by_entry(&selection, &*page)?;
    usages
        .rows
        .sort_by_key(|row| Reverse((row.stored_bytes, row.bytes)));
    draw(page, &usages, |page, row| {
        let path: Vec<u8> = child(selection.path(), row.title.as_bytes());
        row.is_directory
            .then(|| page.url_of("/space/entries", &version, &path))
    });
    Ok(())
}

/// A bar for each row, with a link to where `url_of` leads.
fn draw(page: &mut Page, usages: &Usages, url_of: impl Fn(&Page, &Usage) -> Option<String>) {
    if usages.missing_blocks > 0 {
        let blocks: String = counted(usages.missing_blocks, "block");
        page.warn(format!(
            "This leaves out {blocks} that no node in reach has."
        ));
    }
    let largest: u64 = usages
        .rows
        .iter()
        .map(|row| row.stored_bytes)
        .max()
        .unwrap_or(0);
    let cells = |row: &Usage| {
        let name: String = text(&row.title);
        [
            url_of(page, row).map_or(name.clone(), |url| format!(r#"<a href="{url}">{name}</a>"#)),
            format!(
                r#"<span class="share"><i style="width:{:.1}%"></i><b style="width:{:.1}%"></b></span>"#,
                percent(row.unique_bytes, largest),
                percent(row.stored_bytes - row.unique_bytes, largest),
            ),
            size(row.bytes),
            size(row.stored_bytes),
            size(row.unique_bytes),
        ]
    };
    let rows: Vec<[String; 5]> = usages.rows.iter().take(MAX_ROWS).map(cells).collect();
    page.table(["Name", "", "~#Size", "#Stored", "~#Frees"], rows);
    page.hint(format!(
        "{} in all, for one of {} copies. A block counts for the first that has it. The solid part of a bar is what nothing else needs, and removing would free.",
        size(usages.rows.iter().map(|row| row.stored_bytes).sum()),
        page.ui.client.copies(),
    ));
    if usages.rows.len() > MAX_ROWS {
        page.hint(format!(
            "These are the first {MAX_ROWS}; `dhtfs du` lists all."
        ));
    }
}
