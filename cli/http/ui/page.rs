//! A page in the making: what was asked, links to other views, and the frame around every view.

use std::ffi::OsStr;
use std::fmt::Display;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use axum::http::request::Parts;
use dhtfs_client::{Error, Progress, Result, Selection, Version};
use parking_lot::Mutex;
use percent_encoding::percent_decode_str;

use super::Ui;
use crate::http::banner::bad;
use crate::http::escape;
use crate::http::gateway::media::encoded;
use crate::http::gateway::raw_parameter;
use crate::http::gateway::reply::Reply;
use crate::output::describe::{counted, local_time};

/// The most rows of a table.
pub const MAX_ROWS: usize = 1000;
const MAX_WARNINGS: usize = 20;

pub struct Page<'a> {
    pub ui: &'a Ui,
    request: &'a Parts,
    reply: &'a Reply,
    /// All of the owner's, by name and then oldest first.
    pub versions: Arc<[Version]>,
    title: String,
    body: String,
    /// The first [`MAX_WARNINGS`], and how many there were.
    warnings: Mutex<(Vec<String>, usize)>,
}

impl Progress for Page<'_> {
    fn warning(&self, problem: &Error) {
        self.warn(problem);
    }

    fn cancelled(&self) -> bool {
        self.reply.is_abandoned()
    }
}

impl<'a> Page<'a> {
    pub fn new(ui: &'a Ui, request: &'a Parts, reply: &'a Reply) -> Self {
        Self {
            ui,
            request,
            reply,
            versions: Arc::default(),
            title: "Backups".to_owned(),
            body: String::new(),
            warnings: Mutex::default(),
        }
    }

    pub fn load_versions(&mut self) -> Result<()> {
        let (versions, is_current) = self.ui.client.all_versions()?;
        self.versions = versions.into();
        if !is_current {
            self.warn(Error::PartialCatalog);
        }
        Ok(())
    }

    /// A value of the query, as a form or a link has sent it. One that is missing is empty.
    pub fn parameter(&self, name: &str) -> Vec<u8> {
        let value: &str = raw_parameter(self.request, name).unwrap_or_default();
        percent_decode_str(&value.replace('+', " ")).collect()
    }

    /// The version whose id is the parameter `name`.
    pub fn version(&self, name: &str) -> Result<Version> {
        let id: Vec<u8> = self.parameter(name);
        let found = self
            .versions
            .iter()
            .find(|it| it.id().to_string().as_bytes() == id);
        found.cloned().ok_or(Error::NoSuchRecord)
    }

    /// What the parameters `v` and `path` stand for.
    pub fn selection(&self) -> Result<Selection> {
        Ok(Selection::from(self.version("v")?).join(&self.parameter("path")))
    }

    /// Those with the same name as `version`, oldest first.
    pub fn versions_like(&self, version: &Version) -> Vec<Version> {
        self.versions
            .iter()
            .filter(|it| it.name() == version.name())
            .cloned()
            .collect()
    }

    /// The address of a view, for an attribute.
    pub fn url(&self, route: &str) -> String {
        format!("{route}?token={}", self.ui.guard.token)
    }

    /// The address of a view of `path` in `version`.
    pub fn url_of(&self, route: &str, version: &Version, path: &[u8]) -> String {
        format!(
            "{}&amp;v={}&amp;path={}",
            self.url(route),
            version.id(),
            encoded(path)
        )
    }

    /// A link to that view. `html` must have been escaped.
    pub fn link(&self, route: &str, version: &Version, path: &[u8], html: impl Display) -> String {
        format!(
            r#"<a href="{}">{html}</a>"#,
            self.url_of(route, version, path)
        )
    }

    /// The address of the bytes themselves, which has no token.
    pub fn stored_url(&self, version: &Version, path: &[u8]) -> String {
        let id: String = version.id().to_string();
        let key: String = self.ui.guard.key(id.as_bytes(), path);
        format!("/stored/?v={id}&amp;path={}&amp;key={key}", encoded(path))
    }

    pub fn download_link(&self, version: &Version, path: &[u8], is_directory: bool) -> String {
        let (manner, text): (&str, &str) = if is_directory {
            ("tar", "Download as tar")
        } else {
            ("download", "Download")
        };
        format!(
            r#"<a class="button" href="{}&amp;{manner}">{text}</a>"#,
            self.stored_url(version, path)
        )
    }

    /// The start of a form that asks for a view.
    pub fn form(&self, route: &str, attributes: &str) -> String {
        let token: &str = &self.ui.guard.token;
        format!(
            r#"<form action="{route}" {attributes}><input type="hidden" name="token" value="{token}">"#
        )
    }

    /// Appends `html`, in which users' text must have been escaped.
    pub fn add(&mut self, html: impl AsRef<str>) {
        self.body += html.as_ref();
    }

    pub fn heading(&mut self, text: impl AsRef<[u8]>) {
        self.title = escape(text);
        self.body += &format!(r#"<h2 class="title">{}</h2>"#, self.title);
    }

    /// Heads a view of `path` in `version` with the way there, in links to the same `route`.
    pub fn trail(&mut self, route: &str, version: &Version, path: &[u8]) {
        let mut links: Vec<String> = vec![
            self.link("/versions", version, b"", text(version.name())),
            self.link(route, version, b"", format!("version {}", version.label())),
        ];
        let mut end: usize = 0;
        for name in path
            .split(|&byte| byte == b'/')
            .filter(|name| !name.is_empty())
        {
            end += usize::from(end > 0) + name.len();
            links.push(self.link(route, version, &path[..end], escape(name)));
        }
        self.title = format!("{}/{}", text(version.title()), escape(path));
        self.add(format!(
            r#"<nav class="title" aria-label="Path">{}</nav>"#,
            links.join("<span> / </span>")
        ));
    }

    /// Appends a table. A heading that starts with `#` is over numbers, and one with `~` is left out on a
    /// narrow screen.
    pub fn table<const N: usize>(&mut self, headings: [&str; N], rows: Vec<[String; N]>) {
        let class = |heading: &str| {
            let classes = [('#', " n"), ('~', " wide")].into_iter();
            String::from_iter(
                classes.filter_map(|(mark, class)| heading.contains(mark).then_some(class)),
            )
        };
        let row = |tag: &str, cells: [&str; N]| {
            let cell =
                |(html, heading)| format!(r#"<{tag} class="{}">{html}</{tag}>"#, class(heading));
            format!(
                "<tr>{}</tr>\n",
                String::from_iter(cells.into_iter().zip(headings).map(cell))
            )
        };
        let head: String = row("th", headings.map(|it| it.trim_start_matches(['#', '~'])));
        let body: String = rows
            .iter()
            .map(|cells| row("td", cells.each_ref().map(String::as_str)))
            .collect();
        self.add(format!("<section><table>{head}{body}</table></section>"));
    }

    pub fn hint(&mut self, text: impl AsRef<[u8]>) {
        self.add(format!(r#"<p class="hint">{}</p>"#, escape(text)));
    }

    /// Says at the top of the page that something is wrong or missing.
    pub fn warn(&self, problem: impl Display) {
        let (first, count) = &mut *self.warnings.lock();
        *count += 1;
        if first.len() < MAX_WARNINGS {
            first.push(problem.to_string());
        }
    }

    pub fn finish(self) -> String {
        let (mut warnings, count) = self.warnings.lock().clone();
        if count > warnings.len() {
            warnings.push(format!(
                "And {}.",
                counted((count - warnings.len()) as u64, "more problem")
            ));
        }
        let warnings: String = warnings.iter().map(bad).collect();
        let [style, script, home, space] =
            ["/ui.css", "/ui.js", "/", "/space"].map(|route| self.url(route));
        let form: String = self.form("/search", r#"role="search""#);
        let query: String = escape(self.parameter("q"));
        let Self { title, body, .. } = self;
        format!(
            r#"<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<title>{title} · dhtfs</title><link rel="icon" href="data:,">
<link rel="stylesheet" href="{style}"><script src="{script}" defer></script>
<header><h1><a href="{home}">dhtfs</a></h1><a href="{space}">Space</a>
{form}<input name="q" value="{query}" type="search" aria-label="Find a file" placeholder="Find a file in all versions ( / )"
spellcheck="false" autocomplete="off"><button>Find</button></form></header>
<main><div role="alert">{warnings}</div>{body}</main></html>
"#
        )
    }
}

pub fn text(name: impl AsRef<OsStr>) -> String {
    escape(name.as_ref().as_bytes())
}

pub fn when(version: &Version) -> String {
    format!("<time>{}</time>", local_time(version.time()))
}

/// `part` as a share of `whole`.
pub fn bar(part: u64, whole: u64) -> String {
    format!(
        r#"<span class="bar"><i style="width:{:.1}%"></i></span>"#,
        percent(part, whole)
    )
}

pub fn percent(part: u64, whole: u64) -> f64 {
    (100.0 * part as f64 / whole.max(1) as f64).min(100.0)
}

/// The path of `name` in the directory at `path`.
pub fn child(path: &[u8], name: &[u8]) -> Vec<u8> {
    let slash: &[u8] = if path.is_empty() { b"" } else { b"/" };
    [path, slash, name].concat()
}
