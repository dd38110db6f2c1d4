//! The first view: the ring's verdict, the jobs, and each name.

use std::sync::Arc;

use dhtfs_client::{Client, Result, Status, Version};

use super::page::{MAX_ROWS, Page, text, when};
use super::versions::timeline;
use crate::http::{banner, escape};
use crate::jobs;
use crate::jobs::standing::{Standing, remark, row, standings};
use crate::output::backups::late_line;
use crate::output::describe::{counted, size};

/// Counting the copies may take long, so the page's script asks for this afterwards.
pub fn verdict(client: &Client) -> String {
    let status: Result<Status, String> = client.status().map_err(|cause| cause.to_string());
    banner::of_count(status.as_ref().map_err(String::as_str), "")
}

pub fn show(page: &mut Page) -> Result<()> {
    let url: String = page.url("/verdict");
    page.add(format!(
        r#"<div data-from="{url}" aria-live="polite">{}<noscript><a href="{url}">Show the verdict</a></noscript></div>"#,
        banner::while_counting()
    ));
    let backups = page.ui.client.backups()?;
    let late = backups.iter().filter(|it| it.is_late).map(late_line);
    late.chain(jobs::overdue(&page.ui.home))
        .for_each(|line| page.warn(line));
    show_jobs(page);

    page.add("<h2>Backups</h2>");
    let versions: Arc<[Version]> = Arc::clone(&page.versions);
    let names = versions.chunk_by(|a, b| a.name() == b.name());
    for (all, last) in names
        .clone()
        .take(MAX_ROWS)
        .filter_map(|all| Some((all, all.last()?)))
    {
        page.add(format!(
            r#"<section class="backup"><div><h3>{}</h3><p class="hint">{} in {}<br>{} from {}<br>{}</p></div>{}</section>"#,
            page.link("/browse", last, b"", text(last.name())),
            size(last.bytes()),
            counted(last.files(), "file"),
            when(last),
            text(last.host()),
            page.link("/versions", last, b"", counted(all.len() as u64, "version")),
            timeline(page, all),
        ));
    }
    match names.count() {
        0 => page.hint("Nothing is stored yet."),
        count if count > MAX_ROWS => page.hint("There are more names; `dhtfs ls` lists all."),
        _ => {}
    }
    Ok(())
}

fn show_jobs(page: &mut Page) {
    // `overdue` has told of a file that cannot be read.
    let all: Vec<Standing> = standings(&page.ui.home).unwrap_or_default();
    if all.is_empty() {
        return;
    }
    let cells = |standing: &Standing| {
        let [last, result, next, name]: [String; 4] = row(standing).map(escape);
        [
            name,
            format!(r#"<span class="state {result}">{result}</span>"#),
            last,
            next,
        ]
    };
    page.add("<h2>Jobs</h2>");
    page.table(
        ["Job", "Result", "Last run", "~Next run"],
        all.iter().map(cells).collect(),
    );
    all.iter()
        .filter_map(remark)
        .for_each(|line| page.hint(line));
}
