//! Asking a server on loopback for pages: plainly, or through headless Chromium.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use super::process::{Ran, Running};

/// An HTTP reply.
pub struct Answer {
    /// Its status code.
    pub code: u16,
    /// Its status line and headers.
    pub head: String,
    /// All after those.
    pub body: String,
}

/// The reply to a GET of `url`.
pub fn get(url: &str) -> Answer {
    ask("GET", url)
}

/// The reply to a request with no body.
pub fn ask(method: &str, url: &str) -> Answer {
    let (host, path) = url["http://".len()..].split_once('/').unwrap();
    let (mut stream, mut reply) = (connect(url), String::new());
    let request = format!("{method} /{path} HTTP/1.0\r\nHost: {host}\r\n\r\n");
    stream.write_all(request.as_bytes()).unwrap();
    stream.read_to_string(&mut reply).unwrap();
    let (head, body) = reply.split_once("\r\n\r\n").unwrap();
    Answer {
        code: head.split(' ').nth(1).unwrap().parse().unwrap(),
        head: head.to_owned(),
        body: body.to_owned(),
    }
}

/// A connection to the server of `url`, on which a read that hangs fails.
pub fn connect(url: &str) -> TcpStream {
    let stream = TcpStream::connect(url.split('/').nth(2).unwrap()).unwrap();
    let patience = Some(Duration::from_secs(120));
    stream.set_read_timeout(patience).unwrap();
    stream
}

/// The document at `url` as Chromium has it after some seconds of the page's own time. The page
/// must cause no message in the console, as a failed script or a blocked resource would.
pub fn dom(url: &str) -> String {
    let ran = render(url);
    assert!(!ran.stderr.contains(":CONSOLE"), "{}", ran.stderr);
    ran.text()
}

/// The same for any page: the document is on stdout, and the console on stderr.
pub fn render(url: &str) -> Ran {
    let profile = tempfile::tempdir().unwrap();
    let mut command = chromium(profile.path());
    command.args([
        "--enable-logging=stderr",
        "--virtual-time-budget=7000",
        "--dump-dom",
        url,
    ]);
    Running::start(command, None).finish().success()
}

/// A headless browser that reaches nothing but 127.0.0.1.
pub fn chromium(profile: &Path) -> Command {
    let mut command = Command::new(std::env::var_os("CHROMIUM").unwrap_or("chromium".into()));
    command.args([
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        "--no-proxy-server",
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    ]);
    // Chromium's sandbox does not work for root.
    command.args(
        rustix::process::geteuid()
            .is_root()
            .then_some("--no-sandbox"),
    );
    command.arg(format!("--user-data-dir={}", profile.display()));
    command
}
