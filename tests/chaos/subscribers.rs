//! Listens to what the scripted writers publish.
//!
//! A message may be missed during a fault, as on Redis. But none may come twice, none of keyway's
//! own may come at all, and the subscription must hold on whichever nodes are masters afterwards.

use std::collections::HashSet;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::sleep;
use std::time::Duration;

use parking_lot::Mutex;

use crate::site::Site;
use crate::support::{Client, Node, cmd, wait_until};

pub const CHANNEL: &str = "chaos";
const POLL: Duration = Duration::from_millis(100);

pub struct Subscriber {
    request: Vec<Vec<u8>>,
    heard: Mutex<HashSet<String>>,
}

impl Subscriber {
    pub fn all_kinds() -> [Subscriber; 2] {
        [cmd!["SUBSCRIBE", CHANNEL], cmd!["PSUBSCRIBE", "*"]]
            .map(|request| Subscriber { request, heard: Mutex::default() })
    }

    /// Returns what it should not have heard.
    pub fn listen(&self, site: &Site, stop: &AtomicBool) -> Vec<String> {
        let mut findings = Vec::new();
        for proxy in site.proxies.iter().cycle() {
            if stop.load(Relaxed) || self.listen_at(&proxy.address(), stop, &mut findings).is_ok() {
                break;
            }
            sleep(POLL);
        }
        findings.iter().for_each(|finding| site.evidence.note(finding));
        findings
    }

    fn listen_at(&self, address: &str, stop: &AtomicBool, findings: &mut Vec<String>) -> io::Result<()> {
        let mut client = Client::try_connect(address)?;
        if client.try_call(&self.request)?.is_error() {
            return Err(io::Error::other("the subscription was refused"));
        }
        // Another proxy may be slower, and deliver what an earlier connection has heard.
        self.heard.lock().clear();
        while !stop.load(Relaxed) {
            if client.is_silent_for(POLL) {
                continue;
            }
            let message = client.try_reply()?.texts();
            match &message[..] {
                [.., channel, text] if channel == CHANNEL => {
                    if !self.heard.lock().insert(text.clone()) {
                        findings.push(format!("a subscriber heard {text} twice"));
                    }
                }
                _ => findings.push(format!("a subscriber heard {message:?}")),
            }
        }
        Ok(())
    }

    /// Publishes on `master`, as a script would, until it hears that.
    pub fn wait_until_hearing(&self, master: &Node) {
        let mut probes = Vec::new();
        wait_until(&format!("a subscriber hears {}", master.address()), || {
            probes.push(format!("probe-{}", fastrand::u64(..)));
            master.call(cmd!["PUBLISH", CHANNEL, probes[probes.len() - 1]]);
            probes.iter().any(|probe| self.heard.lock().contains(probe))
        });
    }
}
