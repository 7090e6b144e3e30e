//! Headless Chromium, driven by its DevTools protocol over a pair of pipes.

use std::io::{BufRead, BufReader, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::{Child, Command, Stdio};
use std::{env, fs};

use base64::Engine;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::{TIMEOUT, scratch_dir, supervised, wait_for, wait_until};

const FLAGS: [&str; 12] = [
    "--headless",
    "--remote-debugging-pipe",
    // Containers seldom allow the sandbox, and the only page is our own.
    "--no-sandbox",
    "--disable-gpu",
    "--no-first-run",
    "--disable-extensions",
    "--disable-component-update",
    "--hide-scrollbars",
    "--disable-dev-shm-usage",
    "--disable-background-networking",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
];

pub struct Browser {
    chromium: Child,
    pipe: BufReader<UnixStream>,
    session: Option<Value>,
    calls: u64,
    /// The URL of every request that the page made.
    pub requests: Vec<String>,
    /// Exceptions, and breaches of the page's policy.
    pub problems: Vec<String>,
    /// What the latest wait for a text found, for the message of a test that fails.
    last_seen: String,
    _profile: TempDir,
}

impl Browser {
    pub fn open(url: &str) -> Browser {
        let (ours, theirs) = UnixStream::pair().unwrap();
        ours.set_read_timeout(Some(TIMEOUT)).unwrap();
        let profile = scratch_dir();
        let mut command = Command::new("sh");
        // Chromium reads descriptor 3 and writes descriptor 4.
        command.args(["-c", r#"exec chromium "$@" 3<&0 4>&0 </dev/null"#, "sh"]).args(FLAGS);
        command.arg(format!("--user-data-dir={}", profile.path().display())).env("TMPDIR", profile.path());
        command.stdin(OwnedFd::from(theirs)).stdout(Stdio::null()).stderr(Stdio::null());
        let chromium = supervised(&mut command).spawn().unwrap();
        drop(command);

        let (pipe, requests, problems) = (BufReader::new(ours), Vec::new(), Vec::new());
        let mut browser = Browser {
            chromium,
            pipe,
            session: None,
            calls: 0,
            requests,
            problems,
            last_seen: String::new(),
            _profile: profile,
        };
        let target = browser.call("Target.createTarget", json!({"url": "about:blank"}))["targetId"].clone();
        let attached = browser.call("Target.attachToTarget", json!({"targetId": target, "flatten": true}));
        browser.session = Some(attached["sessionId"].clone());
        for domain in ["Runtime", "Log", "Network"] {
            browser.call(&format!("{domain}.enable"), json!({}));
        }
        browser.look_like(1280, 900, "dark");
        browser.call("Page.navigate", json!({"url": url}));
        browser
    }

    pub fn look_like(&mut self, width: u32, height: u32, scheme: &str) {
        let screen = json!({"width": width, "height": height, "deviceScaleFactor": 1, "mobile": false});
        self.call("Emulation.setDeviceMetricsOverride", screen);
        self.call(
            "Emulation.setEmulatedMedia",
            json!({"features": [{"name": "prefers-color-scheme", "value": scheme}]}),
        );
    }

    /// The value of a JavaScript expression.
    #[track_caller]
    pub fn eval(&mut self, expression: &str) -> Value {
        let answer = self.call(
            "Runtime.evaluate",
            json!({"expression": expression, "returnByValue": true, "awaitPromise": true}),
        );
        assert!(answer["exceptionDetails"].is_null(), "{expression}: {answer}");
        answer["result"]["value"].clone()
    }

    /// The text of the element, if it is visible.
    pub fn text(&mut self, selector: &str) -> String {
        let text = self.eval(&format!("(e => e?.checkVisibility() ? e.innerText : '')({})", find(selector)));
        text.as_str().unwrap().to_owned()
    }

    #[track_caller]
    pub fn wait_for_text(&mut self, selector: &str, text: &str) {
        wait_until(&format!("{selector} shows {text:?}"), || {
            self.last_seen = self.text(selector);
            self.last_seen.contains(text)
        });
    }

    /// Clicks with the mouse, once the element is there, enabled and not covered by another.
    #[track_caller]
    pub fn click(&mut self, selector: &str) {
        let middle = format!(
            "(e => {{
                if (!e || e.ariaDisabled === 'true') return null;
                e.scrollIntoView({{block: 'center'}});
                const box = e.getBoundingClientRect(), x = box.x + box.width / 2, y = box.y + box.height / 2;
                return e.contains(document.elementFromPoint(x, y)) ? [x, y] : null;
            }})({})",
            find(selector)
        );
        let at = wait_for(&format!("{selector} can be clicked"), || {
            Some(self.eval(&middle)).filter(Value::is_array)
        });
        for kind in ["mousePressed", "mouseReleased"] {
            let event = json!({"type": kind, "x": at[0], "y": at[1], "button": "left", "clickCount": 1});
            self.call("Input.dispatchMouseEvent", event);
        }
    }

    /// Types over what the field holds.
    #[track_caller]
    pub fn fill(&mut self, selector: &str, text: &str) {
        self.click(selector);
        self.eval(&format!("{}.select()", find(selector)));
        self.call("Input.insertText", json!({"text": text}));
    }

    /// Chooses an option of a list.
    #[track_caller]
    pub fn choose(&mut self, selector: &str, value: &str) {
        let choose = "(e, value) => { e.value = value; e.dispatchEvent(new Event('input', {bubbles: true})); return e.value }";
        assert_eq!(self.eval(&format!("({choose})({}, {})", find(selector), json!(value))), value);
    }

    /// Presses Enter, Tab or Escape, or repeats it as a key that is held does.
    pub fn press(&mut self, key: &str, is_repeat: bool) {
        let (code, text) = match key {
            "Enter" => (13, "\r"),
            "Tab" => (9, ""),
            _ => (27, ""),
        };
        let event = json!({"type": "keyDown", "key": key, "windowsVirtualKeyCode": code, "text": text, "autoRepeat": is_repeat});
        self.call("Input.dispatchKeyEvent", event);
    }

    pub fn has_focus(&mut self, selector: &str) -> bool {
        self.eval(&format!("document.activeElement === {}", find(selector))) == true
    }

    /// Loads the page again, and returns once the old one is gone.
    pub fn reload(&mut self) {
        let before = self.requests.len();
        self.call("Page.reload", json!({}));
        wait_until("the new page runs", || {
            self.call("Page.getFrameTree", json!({}));
            self.requests[before..].iter().any(|url| url.ends_with("/main.js"))
        });
    }

    /// Saves a picture into the folder that `KEYWAY_TEST_SCREENSHOTS` names, if it names one.
    pub fn screenshot(&mut self, name: &str) {
        let Some(folder) = env::var_os("KEYWAY_TEST_SCREENSHOTS") else { return };
        let picture = self.call("Page.captureScreenshot", json!({}));
        let png =
            base64::engine::general_purpose::STANDARD.decode(picture["data"].as_str().unwrap()).unwrap();
        fs::write(std::path::Path::new(&folder).join(format!("{name}.png")), png).unwrap();
    }

    #[track_caller]
    fn call(&mut self, method: &str, params: Value) -> Value {
        self.calls += 1;
        let mut call = json!({"id": self.calls, "method": method, "params": params});
        if let Some(session) = &self.session {
            call["sessionId"] = session.clone();
        }
        self.pipe.get_mut().write_all(format!("{call}\0").as_bytes()).expect("is chromium installed?");
        loop {
            let mut bytes = Vec::new();
            self.pipe.read_until(0, &mut bytes).expect("is chromium installed?");
            assert_eq!(bytes.pop(), Some(0), "chromium has exited; is it installed?");
            let mut message: Value = serde_json::from_slice(&bytes).unwrap();
            if message["id"] == self.calls {
                assert!(message["error"].is_null(), "{call}: {message}");
                return message["result"].take();
            }
            self.note(&message);
        }
    }

    fn note(&mut self, event: &Value) {
        let details = &event["params"];
        match event["method"].as_str() {
            Some("Network.requestWillBeSent") => {
                self.requests.push(details["request"]["url"].as_str().unwrap().to_owned());
            }
            Some("Runtime.exceptionThrown") => self.problems.push(details.to_string()),
            // Chromium also logs each refusal by the API, which tests provoke.
            Some("Log.entryAdded")
                if details["entry"]["level"] == "error" && details["entry"]["source"] != "network" =>
            {
                self.problems.push(details.to_string());
            }
            _ => {}
        }
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("the page showed {:?}, with the problems {:#?}", self.last_seen, self.problems);
        }
        let _ = self.chromium.kill();
        let _ = self.chromium.wait();
    }
}

fn find(selector: &str) -> String {
    format!("document.querySelector({})", json!(selector))
}
