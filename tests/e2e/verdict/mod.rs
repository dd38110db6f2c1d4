//! What `status` says when data is out of reach, and the commands that could give up a last copy.

mod faulty_nodes;
mod last_copies;
mod old_nodes;
mod out_of_reach;
mod witnesses;

use crate::support::browser::get;
use crate::support::cluster::*;

pub const HTTP: &[&str] = &["--http", "127.0.0.1:0"];
const EAGER: &[&str] = &["--repair-after", "1s"];

/// A ring of `size` nodes that keeps `copies`, in which every node has caught up with the others.
fn ring(size: usize, copies: u8, flags: &[&str]) -> Cluster {
    let founder = Home::new();
    founder.ok(&["init", "--copies", &copies.to_string()]);
    let mut cluster = Cluster {
        nodes: vec![Node::start(founder, flags)],
    };
    for _ in 1..size {
        cluster.add(flags);
    }
    cluster.wait_settled();
    wait_caught_up(&cluster);
    cluster
}

fn wait_caught_up(cluster: &Cluster) {
    wait_until("every node has caught up", || {
        let status = cluster.status();
        let mut nodes = status["nodes"].as_array().unwrap().iter();
        nodes.all(|node| node["catching_up"] == false)
    });
}

/// Uploads a directory of `count` files that are each a block.
fn upload_files(home: &Home, name: &str, count: u64) {
    let seed = name.bytes().map(u64::from).sum::<u64>() << 16;
    for number in 0..count {
        home.noise(format!("{name}/{number}"), seed + number, 5000);
    }
    // A block for each file, so that every node has some.
    home.ok(&["upload", name, "--format", "1"]);
}

/// Asserts the exit code of `status --check`, and that its text has `words`.
#[track_caller]
fn assert_status(home: &Home, code: i32, words: &str) -> String {
    let ran = home.run(&["status", "--check"]);
    let text = ran.text();
    assert_eq!(ran.code, Some(code), "{text}\n{}", ran.stderr);
    assert!(text.contains(words), "{text}");
    text
}

#[track_caller]
fn wait_status(home: &Home, code: i32, words: &str) {
    let mut text = String::new();
    let met = poll(std::time::Duration::from_millis(250), || {
        let ran = home.run(&["status", "--check"]);
        text = ran.text();
        ran.code == Some(code) && text.contains(words)
    });
    assert!(met, "status never exited {code} with {words:?}:\n{text}");
}

/// The status code and the body of `path` on a node that was started with [`HTTP`].
pub fn fetch(node: &Node, path: &str) -> (u16, String) {
    let answer = get(&(node.page() + path));
    (answer.code, answer.body)
}
