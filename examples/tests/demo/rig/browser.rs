//! Headless Chromium, driven by the DevTools protocol over a pipe.

use std::fs::{self, File};
use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use rustix::process::{Pid, Signal, geteuid, kill_process_group};
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::process::{Child, ChildStdin, ChildStdout, Command};
use weir_tests::wait_until_async;

/// Chromium reads commands on descriptor 3 and answers on 4, which only a shell can set up safely.
const LAUNCH: &str = r#"exec chromium "$@" 3<&0 4>&1 </dev/null >&2"#;

const FLAGS: [&str; 11] = [
    // Going back then loads the page again, as it does whenever a browser has dropped it.
    "--disable-back-forward-cache",
    "--headless",
    "--remote-debugging-pipe",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
];

const PATIENCE: Duration = Duration::from_secs(120);

/// The code of the errors that a script gets when its page is replaced. Their wording varies.
const PAGE_IS_GONE: i64 = -32_000;

/// One tab, in a browser that is killed when this is dropped.
pub(crate) struct Browser {
    process: Child,
    commands: ChildStdin,
    replies: BufReader<ChildStdout>,
    last_id: u64,
    tab: Option<Value>,
    /// Uncaught exceptions, and whatever the content security policy has stopped.
    pub(crate) faults: Vec<Value>,
    dir: TempDir,
}

impl Browser {
    pub(crate) async fn start() -> Self {
        let dir = TempDir::with_prefix("weir-chromium-").unwrap();
        let mut process = Command::new("sh")
            .args(["-c", LAUNCH, "sh"])
            .args(FLAGS)
            .arg(format!("--user-data-dir={}", dir.path().display()))
            // As root it will not start with its sandbox.
            .args(geteuid().is_root().then_some("--no-sandbox"))
            .env("TMPDIR", dir.path())
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(File::create(dir.path().join("log")).unwrap())
            .process_group(0)
            .spawn()
            .unwrap();
        let mut browser = Self {
            commands: process.stdin.take().unwrap(),
            replies: BufReader::new(process.stdout.take().unwrap()),
            process,
            last_id: 0,
            tab: None,
            faults: Vec::new(),
            dir,
        };

        let blank = json!({ "url": "about:blank" });
        let mut target = browser.call("Target.createTarget", blank).await;
        target["flatten"] = json!(true);
        browser.tab = Some(browser.call("Target.attachToTarget", target).await["sessionId"].take());
        browser.call("Runtime.enable", json!({})).await;
        browser.call("Log.enable", json!({})).await;
        browser
    }

    pub(crate) async fn open(&mut self, url: &str) {
        self.call("Page.navigate", json!({ "url": url })).await;
        self.until("location.protocol == 'http:' && document.readyState == 'complete'")
            .await;
    }

    /// Sets the window's width, and the colour scheme to `light` or `dark`.
    pub(crate) async fn emulate(&mut self, width: u32, scheme: &str) {
        let screen =
            json!({ "width": width, "height": 700, "deviceScaleFactor": 1, "mobile": false });
        let media = json!({ "features": [{ "name": "prefers-color-scheme", "value": scheme }] });
        self.call("Emulation.setDeviceMetricsOverride", screen)
            .await;
        self.call("Emulation.setEmulatedMedia", media).await;
    }

    /// Follows a link to `url`, and goes back.
    pub(crate) async fn leave_and_return(&mut self, url: &str) {
        let path = self.eval("location.pathname").await;
        self.open(url).await;
        let history = self.call("Page.getNavigationHistory", json!({})).await;
        let last = history["currentIndex"].as_u64().unwrap() as usize - 1;
        let entry = json!({ "entryId": history["entries"][last]["id"] });
        self.call("Page.navigateToHistoryEntry", entry).await;
        let is_back = format!("location.pathname == {path} && document.readyState == 'complete'");
        self.until(&is_back).await;
    }

    pub(crate) async fn set_offline(&mut self, is_offline: bool) {
        let conditions = json!({
            "offline": is_offline, "latency": 0, "downloadThroughput": -1, "uploadThroughput": -1,
        });
        self.call("Network.enable", json!({})).await;
        self.call("Network.emulateNetworkConditions", conditions)
            .await;
    }

    pub(crate) async fn eval(&mut self, script: &str) -> Value {
        let value = self.eval_unless_navigating(script).await;
        value.unwrap_or_else(|| panic!("the page navigated while it ran {script}"))
    }

    /// Waits until `condition` is true, on this page or on one that it leads to.
    pub(crate) async fn until(&mut self, condition: &str) {
        let holds = async || self.eval_unless_navigating(condition).await == Some(json!(true));
        wait_until_async(condition, holds).await;
    }

    /// Waits until the text of the element with this id contains `words`.
    pub(crate) async fn until_says(&mut self, id: &str, words: &str) {
        let text = format!("document.getElementById({id:?}).textContent");
        self.until(&format!("{text}.includes({words:?})")).await;
    }

    /// Presses Enter on a control.
    pub(crate) async fn enter(&mut self, selector: &str) {
        self.tab_to(selector).await;
        self.press("Enter").await;
    }

    /// The text of the first element that matches, which must be visible.
    pub(crate) async fn text(&mut self, selector: &str) -> String {
        let element = format!("document.querySelector({selector:?})");
        let script = format!("{element}.checkVisibility() && {element}.innerText");
        let text = self.eval(&script).await;
        let text = text.as_str().map(str::to_owned);
        text.unwrap_or_else(|| panic!("{selector} is hidden"))
    }

    /// Presses Tab until the focus is on `selector`.
    pub(crate) async fn tab_to(&mut self, selector: &str) {
        let is_there = format!("document.activeElement.matches({selector:?})");
        for _ in 0..40 {
            if self.eval(&is_there).await == true {
                return;
            }
            self.press("Tab").await;
        }
        panic!("the keyboard cannot reach {selector}");
    }

    /// Replaces the text of a field.
    pub(crate) async fn fill(&mut self, selector: &str, text: &str) {
        self.tab_to(selector).await;
        self.eval("document.activeElement.select()").await;
        self.call("Input.insertText", json!({ "text": text })).await;
    }

    pub(crate) async fn press(&mut self, key: &str) {
        let (code, text) = match key {
            "Tab" => (9, ""),
            "Enter" => (13, "\r"),
            "ArrowRight" => (39, ""),
            _ => panic!("{key} has no code here"),
        };
        for kind in ["keyDown", "keyUp"] {
            let event =
                json!({ "type": kind, "key": key, "windowsVirtualKeyCode": code, "text": text });
            self.call("Input.dispatchKeyEvent", event).await;
        }
    }

    /// Saves the whole page as `name`.png in `target/tmp`.
    pub(crate) async fn screenshot(&mut self, name: &str) {
        let whole =
            "({ x: 0, y: 0, scale: 1, width: innerWidth, height: document.body.offsetHeight })";
        let area = json!({ "captureBeyondViewport": true, "clip": self.eval(whole).await });
        let shot = self.call("Page.captureScreenshot", area).await;
        let png = BASE64_STANDARD.decode(shot["data"].as_str().unwrap());
        let file = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("{name}.png"));
        fs::write(file, png.unwrap()).unwrap();
    }

    async fn eval_unless_navigating(&mut self, script: &str) -> Option<Value> {
        let script = json!({ "expression": script, "returnByValue": true, "awaitPromise": true });
        let mut reply = self.send("Runtime.evaluate", script).await;
        if reply["error"]["code"] == PAGE_IS_GONE {
            return None;
        }
        let has_failed =
            reply["error"].is_object() || reply["result"]["exceptionDetails"].is_object();
        assert!(!has_failed, "{reply}");
        Some(reply["result"]["result"]["value"].take())
    }

    async fn call(&mut self, method: &str, params: Value) -> Value {
        let mut reply = self.send(method, params).await;
        assert!(reply["error"].is_null(), "{method}: {reply}");
        reply["result"].take()
    }

    /// Returns the whole reply, which holds a result or an error.
    async fn send(&mut self, method: &str, params: Value) -> Value {
        self.last_id += 1;
        let mut command = json!({ "id": self.last_id, "method": method, "params": params });
        if let Some(tab) = &self.tab {
            command["sessionId"] = tab.clone();
        }
        // If this fails, so does the read, which says more.
        let _ = (self.commands.write_all(format!("{command}\0").as_bytes())).await;
        loop {
            let message = self.receive().await;
            if message["id"] == self.last_id {
                return message;
            }
            if message["method"] == "Runtime.exceptionThrown"
                || message["params"]["entry"]["source"] == "security"
            {
                self.faults.push(message);
            }
        }
    }

    async fn receive(&mut self) -> Value {
        let mut message = Vec::new();
        let _ = tokio::time::timeout(PATIENCE, self.replies.read_until(0, &mut message)).await;
        let Some(message) = message.strip_suffix(b"\0") else {
            let log = fs::read_to_string(self.dir.path().join("log")).unwrap();
            panic!("chromium does not answer. tests/run installs it\n{log}");
        };
        serde_json::from_slice(message).unwrap()
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        // Its helper processes are in the group that it leads.
        if let Some(leader) = self.process.id().and_then(|id| Pid::from_raw(id as i32)) {
            let _ = kill_process_group(leader, Signal::KILL);
        }
    }
}
