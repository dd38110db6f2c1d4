//! One name's versions, on a time line and in a table.

use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use dhtfs_client::{Result, Version};

use super::page::{MAX_ROWS, Page, percent, text, when};
use crate::output::describe::{counted, local_time, size};

const ADDED_TIMEOUT: Duration = Duration::from_secs(1);

pub fn show(page: &mut Page) -> Result<()> {
    let version: Version = page.version("v")?;
    let all: Vec<Version> = page.versions_like(&version);
    page.heading(version.name().as_bytes());
    page.add(format!(
        r#"<p class="actions">{}</p>"#,
        page.link("/space/versions", &version, b"", "Space")
    ));
    page.add(format!("<section>{}</section>", timeline(page, &all)));
    let end: usize = page
        .version("before")
        .ok()
        .and_then(|it| all.iter().position(|other| *other == it))
        .unwrap_or(all.len());
    let start: usize = end.saturating_sub(MAX_ROWS);
    let added: Vec<Option<u64>> = page.ui.client.added_bytes(&all[..end], Some(ADDED_TIMEOUT));
    let row = |at: usize| {
        let version: &Version = &all[at];
        let marks = [
            (version.skipped() > 0)
                .then(|| format!("{} skipped", counted(version.skipped(), "file"))),
            version.is_pending().then(|| "pending".to_owned()),
            version.is_recovered().then(|| "recovered".to_owned()),
        ];
        let marks = marks.into_iter().flatten();
        let marks: String = marks
            .map(|it| format!(r#" <span class="state partial">{it}</span>"#))
            .collect();
        [
            page.link("/browse", version, b"", version.label()) + &marks,
            when(version),
            text(version.host()),
            version.files().to_string(),
            size(version.bytes()),
            added[at].map_or("?".to_owned(), |bytes| format!("+{}", size(bytes))),
            if at > 0 {
                page.link("/changes", version, b"", "Changes")
            } else {
                String::new()
            },
        ]
    };
    let rows: Vec<[String; 7]> = (start..end).rev().map(row).collect();
    page.table(
        [
            "Version", "Time", "~Host", "~#Files", "#Size", "~#Added", "#",
        ],
        rows,
    );
    if start > 0 {
        let url: String = page.url_of("/versions", &version, b"");
        page.add(format!(
            r#"<p><a href="{url}&amp;before={}">Earlier versions</a></p>"#,
            all[start].id()
        ));
    }
    Ok(())
}

/// A bar for each of the last `versions`: its place is its time, and its height its size. The table has
/// the same links for the keyboard.
pub fn timeline(page: &Page, versions: &[Version]) -> String {
    let versions: &[Version] = &versions[versions.len().saturating_sub(MAX_ROWS)..];
    let times = || versions.iter().map(Version::time);
    let (Some(first), Some(last)) = (times().min(), times().max()) else {
        return String::new();
    };
    let largest: u64 = versions.iter().map(Version::bytes).max().unwrap_or(0);
    let width: f64 = (60.0 / versions.len() as f64).clamp(0.15, 2.0);
    let bar = |version: &Version| {
        let since = |time: jiff::Timestamp| time.as_millisecond().abs_diff(first.as_millisecond());
        format!(
            r#"<a href="{}" tabindex="-1" {} title="{}: {}, {}" style="left:{:.2}%;width:{width:.2}%;height:{:.1}%"></a>"#,
            page.url_of("/browse", version, b""),
            if version.skipped() > 0 || version.is_pending() {
                r#"class="partial""#
            } else {
                ""
            },
            version.label(),
            local_time(version.time()),
            size(version.bytes()),
            percent(since(version.time()), since(last)) * (100.0 - width) / 100.0,
            percent(version.bytes(), largest),
        )
    };
    let [first, last] = [first, last].map(|time| format!("{:.10}", local_time(time)));
    format!(
        r#"<figure><div class="timeline" aria-hidden="true">{}</div><figcaption><span>{first}</span><span>up to {}</span><span>{last}</span></figcaption></figure>"#,
        String::from_iter(versions.iter().map(bar)),
        size(largest),
    )
}
