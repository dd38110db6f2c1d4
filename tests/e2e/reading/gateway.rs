//! `dhtfs serve`, asked over plain TCP, by curl and by a browser.

use std::fs;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::mpsc;

use crate::support::awkward::{NAMES, snapshot, tool, write_kinds, write_names};
use crate::support::browser;
use crate::support::cluster::*;

/// A gateway on a free port of loopback, which logs all that it can.
struct Gateway {
    process: Running,
    address: String,
}

struct Answer {
    status: u16,
    head: String,
    /// As sent, with the framing of chunks if it has any.
    body: Vec<u8>,
}

impl Gateway {
    fn start(home: &Home) -> Self {
        let mut process = home.spawn(&["serve", "-vv", "--listen", "0", "--cache", "16MiB"]);
        wait_until("it serves", || {
            process.stdout().contains('\n') || !process.is_running()
        });
        let line = process.stdout();
        let address = line.trim().strip_prefix("listening on http://");
        let address = address
            .unwrap_or_else(|| panic!("{}", process.stderr()))
            .into();
        Self { process, address }
    }

    fn url(&self, source: &str) -> String {
        format!("http://{}/files/{source}", self.address)
    }

    fn send(&self, method: &str, source: &str, headers: &[&str]) -> TcpStream {
        let mut stream = TcpStream::connect(&self.address).unwrap();
        let headers: String = headers
            .iter()
            .map(|header| format!("{header}\r\n"))
            .collect();
        let head = format!("{method} /files/{source} HTTP/1.1\r\nHost: a\r\nConnection: close\r\n");
        stream
            .write_all(format!("{head}{headers}\r\n").as_bytes())
            .unwrap();
        stream
    }

    fn get(&self, source: &str, headers: &[&str]) -> Answer {
        Answer::read(self.send("GET", source, headers))
    }
}

impl Answer {
    fn read(mut stream: TcpStream) -> Self {
        let mut bytes = Vec::new();
        stream.read_to_end(&mut bytes).unwrap();
        let end = bytes
            .windows(4)
            .position(|four| four == b"\r\n\r\n")
            .unwrap();
        let head = String::from_utf8(bytes[..end].to_vec()).unwrap();
        let (status, body) = (head[9..12].parse().unwrap(), bytes.split_off(end + 4));
        Self { status, head, body }
    }

    fn header(&self, name: &str) -> &str {
        let mut lines = self.head.lines();
        lines
            .find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
            .unwrap_or_default()
    }

    fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }
}

/// The targets of a page's links, in order.
fn links(html: &str) -> Vec<&str> {
    let starts = html.split("href=\"").skip(1);
    starts.map(|rest| rest.split('"').next().unwrap()).collect()
}

#[test]
fn files_come_whole_in_ranges_and_not_at_all_when_unchanged() {
    let (home, bytes) = (Home::new(), noise(1, 3 << 20));
    home.write("private-name/film.mp4", &bytes);
    home.write("private-name/empty", b"");
    let link = home.ok(&["upload", "private-name"]);
    let (mut gateway, film) = (Gateway::start(&home), format!("{link}/film.mp4"));

    let whole = gateway.get(&film, &[]);
    assert!(whole.status == 200 && whole.body == bytes);
    assert_eq!(whole.header("content-type"), "video/mp4");
    assert_eq!(whole.header("referrer-policy"), "no-referrer");
    let head = Answer::read(gateway.send("HEAD", &film, &[]));
    assert_eq!(
        (head.header("content-length"), head.body.len()),
        ("3145728", 0)
    );
    let (tag, range) = (whole.header("etag"), "Range: bytes=1000000-2999999");
    let part = gateway.get(&film, &[range, &format!("If-Range: {tag}")]);
    assert!(part.status == 206 && part.body == bytes[1_000_000..3_000_000]);
    assert_eq!(
        part.header("content-range"),
        "bytes 1000000-2999999/3145728"
    );
    assert!(gateway.get(&film, &[range, "If-Range: \"old\""]).body == bytes);

    let status = |source: &str, headers: &[&str]| gateway.get(source, headers).status;
    assert_eq!(
        status(&film, &[&format!("If-None-Match: \"old\", W/{tag}")]),
        304
    );
    assert_eq!(status(&film, &["If-Match: \"old\""]), 412);
    assert_eq!(status(&film, &["Range: bytes=3145728-"]), 416);
    assert_eq!(status(&format!("{link}/empty"), &[]), 200);
    assert_eq!(status(&link[..100], &[]), 400);
    assert_eq!(Answer::read(gateway.send("PUT", &film, &[])).status, 405);
    for absent in [
        "",
        "private-name",
        "private-name@1/empty",
        &format!("{link}/../empty"),
    ] {
        assert_eq!(status(absent, &[]), 404, "{absent}");
    }
    assert!(!gateway.get(&link, &[]).text().contains("private-name"));

    let published = home.ok(&["publish", "label", "private-name/film.mp4"]);
    let before = gateway.get(&format!("{published}?name=a%0D%0A.webm"), &[]);
    assert!(before.body == bytes && before.header("cache-control").contains("no-cache"));
    assert_eq!(before.header("content-type"), "video/webm");
    home.ok(&["publish", "label", "private-name/empty"]);
    assert_eq!(
        status(
            &published,
            &[&format!("If-None-Match: {}", before.header("etag"))]
        ),
        200
    );
    home.ok(&["publish", "--withdraw", "label"]);
    assert_eq!(status(&published, &[]), 410);

    gateway.process.signal(Signal::TERM);
    let log = gateway.process.finish().success().stderr;
    assert!(
        !log.contains(&link[70..90]) && !log.contains(&published[70..90]),
        "{log}"
    );
}

#[test]
fn head_ignores_a_range_and_no_reply_without_a_body_states_a_wrong_length() {
    let home = Home::new();
    home.write("tree/file", b"0123456789");
    let link = home.ok(&["upload", "tree"]);
    let gateway = Gateway::start(&home);
    let ask = |method, source: &str, headers: &[&str]| {
        Answer::read(gateway.send(method, source, headers))
    };
    let (file, archive) = (format!("{link}/file"), format!("{link}?tar"));

    for range in ["Range: bytes=2-4", "Range: bytes=10-"] {
        let head = ask("HEAD", &file, &[range]);
        assert_eq!((head.status, head.header("content-length")), (200, "10"));
        assert_eq!(head.header("content-range"), "");
    }
    assert_eq!(ask("HEAD", &archive, &[]).header("content-length"), "");
    for source in [&file, &archive, &link] {
        let whole = ask("GET", source, &[]);
        let unless_current = format!("If-None-Match: {}", whole.header("etag"));
        for method in ["GET", "HEAD"] {
            let answer = ask(method, source, &[&unless_current, "Range: bytes=2-4"]);
            assert_eq!((answer.status, answer.body.len()), (304, 0));
            for name in ["content-length", "transfer-encoding"] {
                assert_eq!(answer.header(name), "", "{method}: {}", answer.head);
            }
            for name in ["etag", "cache-control"] {
                assert_eq!(answer.header(name), whole.header(name));
            }
        }
    }
}

#[test]
#[ignore = "needs curl, tar and acl"]
fn an_archive_keeps_acls_and_gives_the_group_nothing_where_they_are_dropped() {
    let home = Home::new();
    home.write("tree/top/shared/file", b"text");
    home.write("tree/top/shared/plain", b"text");
    let run = |line: &str| {
        let words: Vec<_> = line.split(' ').collect();
        tool(&home, words[0], &words[1..]).success().text()
    };
    run("setfacl -m u:1234:rw,g::-,o::- tree/top/shared/file");
    run("setfacl -m g:77:rwx,d:u:1234:rx tree/top/shared");
    let link = home.ok(&["upload", "tree"]);
    let gateway = Gateway::start(&home);
    let url = gateway.url(&format!("{link}/top?tar"));
    run(&format!("curl -fsS --noproxy * -o top.tar {url}"));

    run("mkdir with without");
    run("tar --acls --xattrs --xattrs-include=* -xpf top.tar -C with");
    let lists = |top: &str| {
        let shared = format!("{top}/top/shared");
        run(&format!(
            "getfacl -cn {shared} {shared}/file {shared}/plain"
        ))
    };
    assert_eq!(lists("with"), lists("tree"));
    run("tar -xpf top.tar -C without");
    assert_eq!(run("stat -c %a without/top/shared/file"), "600");
}

#[test]
fn pages_lead_to_every_file_whatever_its_name_and_however_many() {
    let home = Home::new();
    write_names(&home, "tree/names");
    for at in 0..2001 {
        home.write(format!("tree/many/{at:04}"), b"");
    }
    let link = home.ok(&["upload", "tree"]);
    let gateway = Gateway::start(&home);
    let page = |path: &str| gateway.get(&format!("{link}/{path}"), &[]).text();

    let top = page("names");
    assert!(top.contains("&lt;img src=x") && !top.contains("<img"));
    let read = |directory: &&str| page(&format!("{directory}{}", links(&page(directory))[2]));
    let mut files: Vec<_> = links(&top)[2..].iter().map(read).collect();
    files.sort_by_key(|text| (text.len(), text.clone()));
    assert_eq!(
        files,
        Vec::from_iter((0..NAMES.len()).map(|at| format!("file {at}")))
    );

    let first = page("many/");
    assert_eq!(links(&first)[2001..], ["./1999", "?after=1999"]);
    assert_eq!(
        links(&page("many/?after=1999")),
        ["?tar", "./../", "./2000"]
    );
}

#[test]
fn a_transfer_that_fails_midway_does_not_look_complete() {
    let mut cluster = Cluster::start(1);
    let home = cluster.client();
    // More than the read-ahead and the sockets can hold.
    home.noise("tree/large", 1, 48 << 20);
    let link = home.ok(&["upload", "tree"]);
    let (gateway, large) = (Gateway::start(&home), format!("{link}/large"));
    let streams = [large.clone(), format!("{link}?tar")].map(|it| gateway.send("GET", &it, &[]));
    streams
        .iter()
        .for_each(|stream| assert_eq!(stream.peek(&mut [0]).unwrap(), 1));
    cluster.nodes[0].kill();

    let [file, archive] = streams.map(Answer::read);
    assert_eq!(
        (file.status, file.header("content-length")),
        (200, "50331648")
    );
    assert!(file.body.len() < 48 << 20);
    assert_eq!(
        (archive.status, archive.header("transfer-encoding")),
        (200, "chunked")
    );
    assert!(!archive.body.ends_with(b"\r\n0\r\n\r\n"));
    assert_eq!(gateway.get(&large, &[]).status, 502);
    let log = gateway.process.stderr();
    assert!(
        log.contains("a request failed") && !log.contains(&link[70..90]),
        "{log}"
    );
}

#[test]
#[ignore = "needs root, curl and tar"]
fn curl_fetches_ranges_resumes_and_gets_a_faithful_archive() {
    let home = Home::new();
    write_names(&home, "tree/top");
    write_kinds(&home, "tree/top");
    let link = home.ok(&["upload", "tree"]);
    let gateway = Gateway::start(&home);
    let curl = |args: &[&str]| {
        tool(&home, "curl", &[&["-fsS", "--noproxy", "*"], args].concat()).success()
    };
    let (url, bytes) = (
        gateway.url(&format!("{link}/top/second")),
        noise(1, 3 << 20),
    );
    assert!(curl(&["-r", "1234567-2345678", &url]).stdout == bytes[1_234_567..=2_345_678]);
    assert!(curl(&["-r", "-10", &url]).stdout == bytes[bytes.len() - 10..]);
    let partial = home.write("partial", &[b"kept", &bytes[4..1_000_001]].concat());
    curl(&["-C", "-", "-o", "partial", &url]);
    assert!(fs::read(partial).unwrap() == [b"kept", &bytes[4..]].concat());

    curl(&["-OJ", &gateway.url(&format!("{link}/top?tar"))]);
    tool(&home, "tar", &["--xattrs", "-xf", "top.tar"]).success();
    assert_eq!(
        snapshot(&home.scratch("top")),
        snapshot(&home.scratch("tree/top"))
    );
}

#[test]
#[ignore = "needs Chromium"]
fn a_browser_reaches_every_awkward_name() {
    let home = Home::new();
    write_names(&home, "tree");
    let link = home.ok(&["upload", "tree"]);
    let gateway = Gateway::start(&home);
    let top = gateway.url(&format!("{link}/"));
    let dom = browser::dom(&top);
    assert!(
        dom.contains("café 名 \\u{202e}/</a>") && !dom.contains("<img"),
        "{dom}"
    );
    assert_eq!(links(&dom).len(), 1 + NAMES.len());

    let mut sorted: Vec<_> = NAMES.iter().zip(0..).collect();
    sorted.sort();
    for (directory, (_, at)) in links(&dom)[1..].iter().zip(sorted) {
        // The file has its directory's name, and so its directory's link without the slash.
        let file = browser::dom(&format!(
            "{top}{directory}{}",
            directory.trim_end_matches('/')
        ));
        assert!(
            file.contains(&format!(">file {at}</pre>")),
            "{directory}: {file}"
        );
    }
}

#[test]
#[ignore = "needs Chromium"]
fn stored_markup_runs_no_script_and_tells_no_other_site_its_link() {
    let (home, elsewhere) = (Home::new(), TcpListener::bind("127.0.0.1:0").unwrap());
    let other = format!("http://{}", elsewhere.local_addr().unwrap());
    let (seen, requests) = mpsc::channel();
    std::thread::spawn(move || {
        for mut stream in elsewhere.incoming().flatten() {
            let mut request = [0; 4096];
            if let Ok(length @ 1..) = stream.read(&mut request) {
                let _ = seen.send(String::from_utf8_lossy(&request[..length]).into_owned());
            }
        }
    });
    let script = "<script>document.documentElement.setAttribute('class', 'r' + 'an')</script>";
    let html = format!(
        "<meta name=referrer content=unsafe-url><meta http-equiv=refresh content='0;{other}/a'>\
         <link rel=stylesheet href='{other}/b'><img src='{other}/c'><iframe src='{other}/d'></iframe>\
         <p>shown</p>{script}"
    );
    let svg = format!("<svg xmlns='http://www.w3.org/2000/svg'><text>shown</text>{script}</svg>");
    let unguarded = home.write("tree/image.svg", svg.as_bytes());
    home.write("tree/page.html", html.as_bytes());
    assert!(browser::dom(&format!("file://{}", unguarded.display())).contains("\"ran\""));

    let link = home.ok(&["upload", "tree"]);
    let gateway = Gateway::start(&home);
    for name in ["page.html", "image.svg"] {
        let dom = browser::render(&gateway.url(&format!("{link}/{name}"))).text();
        assert!(dom.contains(">shown<") && !dom.contains("\"ran\""), "{dom}");
    }
    assert_eq!(requests.try_recv().ok(), None);
}

#[test]
fn a_request_needs_one_valid_host_unless_it_is_http_1_0() {
    let home = Home::new();
    home.write("file", b"text");
    let link = home.ok(&["upload", "file"]);
    let gateway = Gateway::start(&home);
    for (rest, status) in [
        ("1.1", 400),
        ("1.1\r\nHost: a\r\nHost: a", 400),
        ("1.1\r\nHost: a b", 400),
        ("1.1\r\nHost: [::1]:80", 200),
        ("1.1\r\nHost:", 200),
        ("1.0", 200),
    ] {
        let mut stream = TcpStream::connect(&gateway.address).unwrap();
        let head = format!("GET /files/{link} HTTP/{rest}\r\nConnection: close\r\n\r\n");
        stream.write_all(head.as_bytes()).unwrap();
        assert_eq!(Answer::read(stream).status, status, "{rest:?}");
    }
}
