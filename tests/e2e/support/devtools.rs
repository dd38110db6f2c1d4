//! Driving headless Chromium as a user would, through its DevTools pipe.

use std::io::{BufRead, BufReader, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use serde_json::{Value, json};
use tempfile::TempDir;

use super::browser::chromium;
use super::process::wait_until;

/// A browser with one tab. It ends when it is dropped, or when its pipe closes.
pub struct Tab {
    child: Child,
    pipe: BufReader<UnixStream>,
    session: Option<Value>,
    calls: u64,
    profile: TempDir,
}

impl Tab {
    /// Starts it, with nothing loaded.
    pub fn start() -> Self {
        let profile = tempfile::tempdir().unwrap();
        let browser = chromium(profile.path());
        let (ours, theirs) = UnixStream::pair().unwrap();
        ours.set_read_timeout(Some(Duration::from_secs(120)))
            .unwrap();
        // Chromium reads its commands from descriptor 3, and answers on 4.
        let mut command = Command::new("sh");
        command.args([
            "-c",
            r#"exec "$@" --remote-debugging-pipe 3<&0 4>&0 </dev/null"#,
            "sh",
        ]);
        command.arg(browser.get_program()).args(browser.get_args());
        command
            .stdin(OwnedFd::from(theirs))
            .stdout(Stdio::null())
            .stderr(Stdio::null());
        // One that is killed leaves its temporary files behind.
        let child = command.env("TMPDIR", profile.path()).spawn().unwrap();
        let mut tab = Self {
            child,
            pipe: BufReader::new(ours),
            session: None,
            calls: 0,
            profile,
        };
        tab.call(
            "Browser.setDownloadBehavior",
            json!({ "behavior": "allow", "downloadPath": tab.downloads() }),
        );
        let target = tab.call("Target.createTarget", json!({ "url": "about:blank" }));
        let attached = tab.call(
            "Target.attachToTarget",
            json!({ "targetId": target["targetId"], "flatten": true }),
        );
        tab.session = Some(attached["sessionId"].clone());
        tab
    }

    /// Where downloads go.
    pub fn downloads(&self) -> PathBuf {
        self.profile.path().join("downloads")
    }

    /// Makes a call of the protocol. One that fails, as during a navigation, gives null.
    pub fn call(&mut self, method: &str, params: Value) -> Value {
        self.calls += 1;
        let mut message = json!({ "id": self.calls, "method": method, "params": params });
        if let Some(session) = &self.session {
            message["sessionId"] = session.clone();
        }
        write!(self.pipe.get_mut(), "{message}\0").unwrap();
        loop {
            let mut bytes = Vec::new();
            self.pipe.read_until(0, &mut bytes).unwrap();
            assert_eq!(bytes.pop(), Some(0), "Chromium has ended");
            let reply: Value = serde_json::from_slice(&bytes).unwrap();
            if reply["id"] == self.calls {
                return reply["result"].clone();
            }
        }
    }

    /// The value of a JavaScript expression in the page.
    pub fn evaluate(&mut self, expression: &str) -> Value {
        let params = json!({ "expression": expression, "returnByValue": true });
        self.call("Runtime.evaluate", params)["result"]["value"].clone()
    }

    /// Goes to `url`, as if it had been typed.
    pub fn open(&mut self, url: &str) {
        self.call("Page.navigate", json!({ "url": url }));
    }

    /// Waits until the page has loaded and shows `words`, and returns all its text.
    pub fn wait_for(&mut self, words: &str) -> String {
        let mut text = String::new();
        wait_until(words, || {
            let shown =
                self.evaluate("document.readyState == 'complete' && document.body.innerText");
            text = shown.as_str().unwrap_or_default().to_owned();
            text.contains(words)
        });
        text
    }

    /// Presses `Tab`, `Enter` or a character's key.
    pub fn press(&mut self, key: &str) {
        let (code, text) = match key {
            "Tab" => (9, ""),
            "Enter" => (13, "\r"),
            character => (0, character),
        };
        for kind in ["keyDown", "keyUp"] {
            self.call(
                "Input.dispatchKeyEvent",
                json!({ "type": kind, "key": key, "windowsVirtualKeyCode": code, "text": text }),
            );
        }
    }

    /// Tabs to the next link that has `words`, and presses Enter.
    pub fn follow(&mut self, words: &str) {
        for _ in 0..200 {
            self.press("Tab");
            let focused = self.evaluate(
                "document.activeElement.matches('a') && document.activeElement.innerText",
            );
            if focused.as_str().is_some_and(|text| text.contains(words)) {
                return self.press("Enter");
            }
        }
        panic!("the keyboard reaches no link with {words:?}");
    }

    /// Sets the window's width and the system's colours.
    pub fn emulate(&mut self, width: u32, scheme: &str) {
        self.call(
            "Emulation.setDeviceMetricsOverride",
            json!({ "width": width, "height": 720, "deviceScaleFactor": 1, "mobile": false }),
        );
        self.call(
            "Emulation.setEmulatedMedia",
            json!({ "features": [{ "name": "prefers-color-scheme", "value": scheme }] }),
        );
    }

    /// Writes what the window shows as a PNG.
    pub fn screenshot(&mut self, path: &Path) {
        let shot = self.call("Page.captureScreenshot", json!({}));
        let bytes = data_encoding::BASE64.decode(shot["data"].as_str().unwrap().as_bytes());
        std::fs::write(path, bytes.unwrap()).unwrap();
    }
}

impl Drop for Tab {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
