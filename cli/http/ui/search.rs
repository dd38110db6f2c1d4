//! The results of a search through all versions.

use dhtfs_client::{Error, Match, Pattern, Result, Selection, Version};

use super::page::{MAX_ROWS, Page, text, when};
use crate::http::escape;
use crate::output::describe::{label_ranges, size};

pub fn show(page: &mut Page) -> Result<()> {
    let query: String = String::from_utf8_lossy(&page.parameter("q"))
        .trim()
        .to_owned();
    page.heading(format!("Find {query}"));
    if query.is_empty() {
        page.hint("Give a part of a name, or a pattern such as *.pdf or 2024/*.jpg.");
        return Ok(());
    }
    let pattern: Pattern = Pattern::new(&as_glob(&query), true)?;
    let all: Vec<Selection> = page.versions.iter().cloned().map(Selection::from).collect();
    let mut rows: Vec<[String; 5]> = Vec::new();
    let searched = page.ui.client.search(&pattern, &all, &*page, |found| {
        if rows.len() == MAX_ROWS {
            return Err(Error::Interrupted);
        }
        rows.extend(row(page, &found, &all));
        Ok(())
    });
    let is_cut: bool = rows.len() == MAX_ROWS && searched.is_err();
    if !rows.is_empty() {
        page.table(["Path", "~In versions", "~Last seen", "#Size", "#"], rows);
    } else if searched.as_ref().is_ok_and(|problems| problems.is_empty()) {
        page.hint("Nothing matches.");
    }
    if is_cut {
        page.hint(format!(
            "These are the first {MAX_ROWS}; `dhtfs find` lists all."
        ));
        return Ok(());
    }
    searched.map(drop)
}

/// Text without a `*` or `?` stands for itself, as a part of a name.
fn as_glob(query: &str) -> String {
    if query.contains(['*', '?']) {
        return query.to_owned();
    }
    let mut glob: String = "*".to_owned();
    for c in query.trim_matches('/').chars() {
        glob.extend("\\[]{},".contains(c).then_some('\\'));
        glob.push(c);
    }
    glob + "*"
}

fn row(page: &Page, found: &Match, all: &[Selection]) -> Option<[String; 5]> {
    let last: &Version = found.within.last()?.version()?;
    let newest: &Version = page.versions.iter().rfind(|it| it.name() == last.name())?;
    let slash = |is_needed: bool| if is_needed { "/" } else { "" };
    let place: String = format!(
        "{}{}{}{}",
        text(last.name()),
        slash(!found.path.is_empty()),
        escape(found.path),
        slash(found.is_directory)
    );
    let gone: &str = if last == newest {
        ""
    } else {
        r#" <span class="state partial">not in the last version</span>"#
    };
    Some([
        page.link("/browse", last, found.path, place) + gone,
        label_ranges(&found.within, all),
        when(last),
        size(found.bytes),
        page.link("/history", last, found.path, "History"),
    ])
}
