//! `dhtfs node --http`: the page, the metrics and the health check.

use std::io::{Read, Write};
use std::net::TcpListener;

use crate::support::browser::{ask, connect, dom, get};
use crate::support::cluster::*;

const HTTP: [&str; 2] = ["--http", "127.0.0.1:0"];
const HOSTILE: &str = "\"}\n</td><img src=x onerror=alert(1)>\u{1b}\\";
const HOSTILE_IN_HTML: &str = r"}\n&lt;/td&gt;&lt;img src=x onerror=alert(1)&gt;\u{1b}\";

/// Three nodes that hold a file. The first serves HTTP, and the last has a hostile zone.
fn ring() -> Cluster {
    let mut cluster = Cluster::with_flags(1, &[HTTP, ["--capacity", "1G"]].concat());
    cluster.add(&[]);
    cluster.add(&["--zone", HOSTILE]);
    cluster.wait_settled();
    cluster.nodes[0].home.noise("file", 1, 2 << 20);
    cluster.nodes[0].home.ok(&["upload", "file"]);
    cluster
}

fn metric(text: &str, name: &str) -> u64 {
    let value = text.lines().find_map(|line| {
        let (series, value) = line.rsplit_once(' ')?;
        (series.split('{').next()? == name).then_some(value)
    });
    value.expect(name).parse().unwrap()
}

/// Asserts that `page` shows what `status` and `lookup` say, with the hostile zone as text.
fn assert_shows_the_ring(page: &str, cluster: &Cluster, key: &str) {
    let status = cluster.status();
    let nodes = status["nodes"].as_array().unwrap();
    let positions = nodes
        .iter()
        .flat_map(|n| n["positions"].as_array().unwrap());
    let arcs = positions.map(|at| format!(r#"href="?key={}""#, at.as_str().unwrap()));
    let drawn = arcs.inspect(|arc| assert!(page.contains(arc), "{arc}"));
    assert_eq!(page.matches(r#"class="arc""#).count(), drawn.count());
    assert_eq!(page.matches(r#"class="dial""#).count(), 3);
    assert!(page.contains("Safe: every block has 3 copies."), "{page}");
    assert!(page.contains(HOSTILE_IN_HTML) && !page.contains("<img"));

    let lookup = cluster.nodes[0].home.json(&["lookup", key]);
    let shown: Vec<_> = page.split(r#"<dd class="holder">"#).skip(1).collect();
    assert_eq!(shown.len(), 3);
    for (shown, holder) in shown.iter().zip(lookup["holders"].as_array().unwrap()) {
        let chip = shown.split_once("</code>").unwrap().0;
        assert!(chip.ends_with(&holder.as_str().unwrap()[..8]), "{chip}");
    }
    let asked = page.split_once(r#"id="asked""#).unwrap().1;
    let first = asked.split_once("</code>").unwrap().0;
    assert!(first.ends_with(&cluster.nodes[0].id()[..8]), "{first}");
    assert!(page.contains(r#"class="hop""#));
}

#[test]
fn the_page_and_the_metrics_follow_the_ring_and_keep_a_hostile_zone_as_text() {
    let mut cluster = ring();
    let (url, key) = (cluster.nodes[0].page(), "c5".repeat(32));
    let page = get(&format!("{url}?key={key}"));
    assert_shows_the_ring(&page.body, &cluster, &key);
    assert!(page.head.contains("default-src 'none'") && page.head.contains("nosniff"));
    assert!(!page.body.contains("//"), "the page needs something else");

    let (metrics, blocks) = (format!("{url}metrics"), cluster.status()["blocks"].clone());
    let text = get(&metrics).body;
    assert!((text.lines()).all(|line| line.starts_with("# ") || line.starts_with("dhtfs_")));
    let zone = r#"zone="\"}\\n</td><img src=x onerror=alert(1)>\\u{1b}\\"} 1"#;
    assert!(text.contains(zone), "{text}");
    assert_eq!(metric(&text, "dhtfs_blocks"), blocks);
    assert_eq!(metric(&text, "dhtfs_capacity_bytes"), 1 << 30);
    assert_eq!(metric(&text, "dhtfs_ring_can_lose_nodes"), 2);

    cluster.nodes[2].kill();
    wait_until("the metrics show the loss", || {
        let text = get(&metrics).body;
        metric(&text, "dhtfs_ring_under_replicated_blocks") == blocks
            && metric(&text, "dhtfs_silent_members") == 1
    });
    let page = get(&url).body;
    assert!(page.contains("Degraded") && page.contains("<b>0%</b>"));
    assert_eq!(page.matches(r#"class="state">down<"#).count(), 1);
    assert_eq!(get(&format!("{url}healthz")).body, "ok\n");
    cluster.nodes[0].stop();
}

#[test]
#[ignore = "needs Chromium"]
fn chromium_draws_the_page_and_keeps_it_current() {
    let cluster = ring();
    let key = "c5".repeat(32);
    let page = dom(&format!("{}?key=+{key}", cluster.nodes[0].page()));
    assert_shows_the_ring(&page, &cluster, &key);
    let refreshed = r#"<p id="offline" hidden="" data-refreshed="#;
    assert!(page.contains(refreshed), "{page}");
}

#[test]
fn bad_and_slow_requests_are_refused_and_hold_up_nobody() {
    let node = Node::start(Home::new(), &HTTP);
    let url = node.page();
    let mut slow = connect(&url);
    slow.write_all(b"GET / HTTP/1.1\r\nHost:").unwrap();

    assert_eq!(ask("POST", &url).code, 405);
    assert_eq!(get(&format!("{url}../keys")).code, 404);
    let page = get(&format!("{url}?key=%22%3E%3Cimg%3E"));
    assert!(page.code == 400 && !page.body.contains("img"));
    let mut endless = connect(&url);
    endless.write_all(b"GET / HTTP/1.1\r\nA: ").unwrap();
    let refused = (0..1024).any(|_| endless.write_all(&[b'a'; 64 << 10]).is_err());
    assert!(refused, "it took a head of 64 MiB");
    assert_eq!(get(&format!("{url}healthz")).code, 200);

    slow.read_to_end(&mut Vec::new()).unwrap();
}

#[test]
fn only_dhtfs_node_opens_the_http_port() {
    let (home, taken) = (Home::new(), TcpListener::bind("127.0.0.1:0").unwrap());
    home.ok(&["init"]);
    let config = format!("http = '{}'", taken.local_addr().unwrap());
    std::fs::write(home.path().join("config.toml"), config).unwrap();
    home.write("file", b"bytes");
    home.ok(&["upload", "file"]);
    let node = home.run(&["node", "--listen", "127.0.0.1:0"]);
    node.refuses(1, "cannot serve HTTP on 127.0.0.1:");
    Node::start(home, &["--http", "off"]).stop();
}

#[test]
fn health_asks_the_running_node_and_starts_none() {
    let mut node = Node::start(Home::new(), &HTTP);
    node.home.run(&["health"]).refuses(2, "set `http`");
    let ask_at = |home: &Home, address: &str| {
        let config = format!("http = '{address}'");
        std::fs::write(home.path().join("config.toml"), config).unwrap();
        home.spawn(&["health"])
    };
    let address = node.page().replace("http://", "").replace('/', "");
    for address in [&address, &address.replace("127.0.0.1", "0.0.0.0")] {
        let asked = ask_at(&node.home, address).finish();
        assert_eq!(asked.success().text(), "healthy");
    }
    let stranger = Home::new();
    std::fs::create_dir(stranger.path()).unwrap();
    let asked = ask_at(&stranger, &address).finish();
    asked.refuses(1, "no node runs");

    let other = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = other.local_addr().unwrap().to_string();
    for (reply, cause) in [
        (
            "HTTP/1.0 503 No\r\n\r\nits disk\u{1b} fails\n",
            r"unhealthy: its disk\u{1b} fails",
        ),
        (
            "HTTP/1.0 200 OK\r\n\r\nanother program's page",
            "is no node",
        ),
        ("", "is no node"),
    ] {
        let asking = ask_at(&node.home, &address);
        let (mut stream, _) = other.accept().unwrap();
        assert!(stream.read(&mut [0; 256]).unwrap() > 0);
        stream.write_all(reply.as_bytes()).unwrap();
        drop(stream);
        asking.finish().refuses(1, cause);
    }
    // A port that is bound and not listened on refuses, and no other test can take it.
    let closed = tokio::net::TcpSocket::new_v4().unwrap();
    closed.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let asked = ask_at(&node.home, &closed.local_addr().unwrap().to_string()).finish();
    asked.refuses(1, "no node answers");
    node.stop();
    node.home.run(&["health"]).refuses(1, "no node runs");
}
