//! `dhtfs ui`, asked over plain TCP and used through a browser.

use std::fs;
use std::io::{Read, Write};
use std::path::Path;

use serde_json::json;

use super::finding::half_out_of_reach;
use crate::support::awkward::{NAMES, tool, write_names};
use crate::support::browser::{self, Answer};
use crate::support::cluster::*;
use crate::support::devtools::Tab;

struct Ui {
    process: Running,
    /// Without a path.
    origin: String,
    token: String,
}

impl Ui {
    fn start(home: &Home) -> Self {
        let mut process = home.spawn(&["ui", "-vv"]);
        wait_until("it serves", || {
            process.stdout().contains('\n') || !process.is_running()
        });
        let line = process.stdout();
        let url = line
            .trim()
            .strip_prefix("listening on ")
            .unwrap_or_else(|| panic!("{}", process.stderr()));
        let (origin, token) = url.split_once("/?token=").unwrap();
        Self {
            origin: origin.into(),
            token: token.into(),
            process,
        }
    }

    fn url(&self, route: &str, query: &str) -> String {
        format!("{}{route}?token={}&{query}", self.origin, self.token)
    }

    fn get(&self, target: &str) -> Answer {
        browser::get(&format!("{}{target}", self.origin))
    }

    /// The status line of the reply to a request with exactly these headers.
    fn status(&self, target: &str, headers: &str) -> String {
        let mut stream = browser::connect(&self.origin);
        write!(stream, "GET {target} HTTP/1.0\r\n{headers}\r\n\r\n").unwrap();
        let mut reply = String::new();
        stream.read_to_string(&mut reply).unwrap();
        reply[9..12].to_owned()
    }
}

/// The targets of a page's links that start with `route`.
fn links(page: &str, route: &str) -> Vec<String> {
    let targets = page
        .split("href=\"")
        .skip(1)
        .map(|rest| rest.split('"').next().unwrap());
    targets
        .filter(|it| it.starts_with(route))
        .map(|it| it.replace("&amp;", "&"))
        .collect()
}

#[test]
fn every_name_is_text_and_leads_to_its_bytes_in_every_view() {
    let home = Home::new();
    home.write("docs/first", b"file first");
    home.ok(&[
        "upload",
        "docs",
        "--name",
        "<img src=y>",
        "--host",
        "<img src=z>",
    ]);
    write_names(&home, "docs");
    let link = home.ok(&[
        "upload",
        "docs",
        "--name",
        "<img src=y>",
        "--host",
        "<img src=z>",
    ]);
    let ui = Ui::start(&home);
    let mut unvisited = vec![format!("/search?token={}&q=%3Cimg", ui.token)];
    let (mut seen, mut files) = (
        std::collections::BTreeSet::new(),
        std::collections::BTreeSet::new(),
    );
    while let Some(target) = unvisited.pop() {
        if target.ends_with("&tar") {
            continue;
        }
        let answer = ui.get(&target);
        assert_eq!(answer.code, 200, "{target}: {}", answer.body);
        assert!(answer.head.contains("no-referrer") && answer.head.contains("no-store"));
        assert!(!answer.body.contains(&link));
        if target.ends_with("&download") {
            files.insert(answer.body);
        } else if !target.starts_with("/stored/") {
            assert!(!answer.body.contains("<img"), "{target}");
            unvisited.extend(
                links(&answer.body, "/")
                    .into_iter()
                    .filter(|it| seen.insert(it.clone())),
            );
        }
    }
    assert_eq!(files.len(), NAMES.len() + 1);
    for route in [
        "/?",
        "/versions",
        "/browse",
        "/history",
        "/changes",
        "/space?",
        "/space/versions",
        "/space/entries",
    ] {
        assert!(seen.iter().any(|it| it.starts_with(route)), "{route}");
    }
    assert!(!ui.process.stderr().contains(&ui.token));
}

#[test]
fn a_request_without_the_token_or_from_elsewhere_gets_nothing() {
    let home = Home::new();
    home.write("docs/a.txt", b"a");
    home.write("docs/b.txt", b"b");
    home.ok(&["upload", "docs"]);
    home.run(&["ui", "--listen", "192.0.2.1:0"])
        .fails(2, "loopback");
    let [ui, other] = [(); 2].map(|()| Ui::start(&home));
    let page = format!("/search?token={}&q=a.txt", ui.token);
    let file = links(&ui.get(&page).body, "/browse").remove(0);
    let stored = links(&ui.get(&file).body, "/stored").remove(0);
    assert!(!stored.contains(&ui.token));
    for target in [&page, &stored] {
        for headers in [
            "Host: localhost:9",
            "Host: [::1]",
            "Host: 127.0.0.1:1\r\nOrigin: http://127.0.0.1:1",
        ] {
            assert_eq!(ui.status(target, headers), "200", "{headers}");
        }
        let foreign = [
            "X: y",
            "Host: example.org",
            "Host: 127.0.0.1.example.org",
            "Host: localhost\r\nOrigin: null",
            "Host: localhost:1\r\nOrigin: http://localhost:2",
            "Host: localhost\r\nSec-Fetch-Site: same-site",
        ];
        for headers in foreign {
            assert_eq!(ui.status(target, headers), "403", "{headers}");
        }
        assert_eq!(other.get(target).code, 403);
    }
    let key = stored.split("key=").nth(1).unwrap();
    for target in [
        "/",
        "/ui.css",
        "/verdict",
        "/?token=",
        &format!("/?token={key}"),
        &stored.replace("a.txt", "b.txt"),
        &file.replace("/browse", "/stored/"),
    ] {
        assert_eq!(ui.get(target).code, 403, "{target}");
    }
    assert_eq!(browser::ask("POST", &ui.url("/", "")).code, 405);
}

#[test]
fn with_a_part_out_of_reach_the_views_show_the_rest() {
    let (_cluster, home) = half_out_of_reach();
    let ui = Ui::start(&home);
    let found = browser::get(&ui.url("/search", "q=x")).body;
    let unread = found.matches("cannot be read in full").count();
    assert!(
        unread > 0 && !links(&found, "/browse").is_empty(),
        "{found}"
    );
    let space = browser::get(&ui.url("/space", "")).body;
    assert!(
        space.contains("cannot be read in full") && space.contains("MiB in all"),
        "{space}"
    );
    assert!(
        browser::get(&ui.url("/verdict", ""))
            .body
            .contains("At risk")
    );
    let top = links(&browser::get(&ui.url("/", "")).body, "/browse").remove(0);
    let directories = links(&ui.get(&top).body, "/browse");
    assert!(
        directories
            .iter()
            .any(|it| ui.get(it).body.contains("entries cannot be read"))
    );
}

#[test]
#[ignore = "needs Chromium"]
fn by_keyboard_alone_a_deleted_file_is_found_and_an_earlier_state_of_it_downloaded() {
    let home = Home::new();
    let name = "Steuer <b>\"50%\" & [ü]+#?.pdf";
    for night in 1..=2 {
        home.noise(format!("docs/a b/{name}"), night, 300_000);
        home.ok(&["upload", "docs"]);
    }
    fs::remove_file(home.scratch(format!("docs/a b/{name}"))).unwrap();
    home.ok(&["upload", "docs"]);
    let ui = Ui::start(&home);
    let mut tab = Tab::start();
    tab.open(&ui.url("/", ""));
    tab.wait_for("At risk");
    tab.press("/");
    tab.call("Input.insertText", json!({ "text": "50%\" & [Ü]+" }));
    tab.press("Enter");
    assert!(tab.wait_for("not in the last version").contains(name));
    tab.follow("History");
    assert!(tab.wait_for("History of").contains("removed"));
    tab.follow("Download");
    let downloads = tab.downloads();
    wait_until("it has arrived", || {
        downloads.exists()
            && files_under(&downloads)
                .iter()
                .any(|it| it.extension().unwrap() == "pdf")
    });
    assert!(fs::read(&files_under(&downloads)[0]).unwrap() == noise(2, 300_000));

    let first = home.json(&["versions"])["versions"][0]["id"].clone();
    tab.open(&ui.url("/browse", &format!("v={}", first.as_str().unwrap())));
    tab.wait_for("as tar");
    tab.follow("as tar");
    let archive = downloads.join("docs.tar");
    wait_until("it has arrived", || archive.exists());
    let unpacked = tool(&home, "tar", &["-xOf", archive.to_str().unwrap()]);
    assert!(unpacked.stdout == noise(1, 300_000));
}

#[test]
#[ignore = "needs Chromium"]
fn a_stored_page_gets_nothing_even_if_it_knows_the_token() {
    let home = Home::new();
    home.write("docs/secret", b"");
    home.ok(&["upload", "docs"]);
    let ui = Ui::start(&home);
    let url = ui.url("/search", "q=secret");
    let page = format!(
        r#"<p>stored</p><a href="{url}">lure</a><iframe src="{url}"></iframe><script>document.write("script ran")</script>"#
    );
    home.feed(&["upload", "-", "--name", "page.html"], page.as_bytes())
        .success();
    let mut tab = Tab::start();
    tab.open(&ui.url("/search", "q=page.html"));
    tab.wait_for("History");
    tab.follow("page.html");
    assert!(tab.wait_for("Open").contains("<script>"));
    tab.follow("Open");
    assert_eq!(tab.wait_for("stored\n\nlure").trim(), "stored\n\nlure");
    assert_eq!(
        tab.evaluate("[origin, document.referrer]"),
        json!(["null", ""])
    );
    assert!(
        !tab.evaluate("location.href")
            .as_str()
            .unwrap()
            .contains(&ui.token)
    );
    tab.follow("lure");
    tab.wait_for("no other page may lead here");
}

/// With `DHTFS_SCREENSHOTS=DIR`, it also leaves a picture of each view there.
#[test]
#[ignore = "needs Chromium"]
fn every_view_fits_a_narrow_screen() {
    let home = Home::new();
    home.write(
        format!("docs/{}.txt", "long".repeat(50)),
        "a line\n".repeat(50).as_bytes(),
    );
    home.write(
        "docs/ring.png",
        include_bytes!("../../../docs/ring-page.png"),
    );
    for night in 0..3 {
        home.noise(format!("docs/night {night}/data"), night, 400_000);
        home.ok(&["upload", "docs"]);
    }
    fs::write(
        home.path().join("config.toml"),
        "[jobs.dump]\ncommand = ['false']\nevery = '1d'",
    )
    .unwrap();
    home.run(&["run"]).fails(1, "");
    let v = format!(
        "v={}",
        home.json(&["ls"])["names"][0]["id"].as_str().unwrap()
    );
    let ui = Ui::start(&home);
    let mut tab = Tab::start();
    let views = [
        ("/", String::new(), "At risk"),
        ("/versions", v.clone(), "Added"),
        ("/browse", v.clone(), "Download as tar"),
        ("/browse", format!("{v}&path=ring.png"), "Open"),
        (
            "/browse",
            format!("{v}&path={}.txt", "long".repeat(50)),
            "a line",
        ),
        ("/search", "q=n".into(), "Find n"),
        ("/history", v.clone(), "History of"),
        ("/changes", v.clone(), "Changes in"),
        ("/space", String::new(), "in all"),
        ("/space/entries", v.clone(), "ring.png"),
    ];
    for (at, (route, query, words)) in views.iter().enumerate() {
        tab.emulate(1100, "light");
        tab.open(&ui.url(route, query));
        tab.wait_for(words);
        assert_eq!(
            tab.evaluate("[...document.images].every(it => it.naturalWidth > 0)"),
            true
        );
        for (width, scheme) in [(1100, "light"), (360, "dark")] {
            tab.emulate(width, scheme);
            let fits = "[...document.querySelectorAll('html, section')].every(it => it.scrollWidth <= it.clientWidth)";
            if let Some(directory) = std::env::var_os("DHTFS_SCREENSHOTS") {
                tab.screenshot(&Path::new(&directory).join(format!("{at}-{scheme}.png")));
            }
            assert_eq!(tab.evaluate(fits), true, "{route} at {width}");
        }
    }
}
