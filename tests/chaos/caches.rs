//! Clients that cache what they read. Once the faults are over, no cache may differ from the data.
//!
//! There are many keys and each is seldom written, since a later write would cover up a missed invalidation.

use std::collections::HashMap;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::site::Site;
use crate::support::{Client, Reply, cmd};

const KEYS: usize = 200;
const PAUSE: Duration = Duration::from_millis(30);
/// Well beyond the time in which keyway notices a link that has gone silent.
const LONGEST_STALENESS: Duration = Duration::from_secs(15);
pub const MODES: [&str; 2] = ["", "BCAST PREFIX cached:"];

fn key(number: usize) -> String {
    format!("cached:{}", number % KEYS)
}

fn connect(site: &Site) -> io::Result<Client> {
    Client::try_connect(&site.proxies[fastrand::usize(..site.proxies.len())].address())
}

/// Changes the keys in turn, through any proxy.
pub fn write(site: &Site, stop: &AtomicBool) {
    let mut client = None;
    for number in (0..).take_while(|_| !stop.load(Relaxed)) {
        sleep(PAUSE);
        client = client.take().or_else(|| connect(site).ok());
        client.take_if(|own| own.try_call(cmd!["INCR", key(number)]).is_err());
    }
}

/// Deletes the keys, which the audit would take for strays.
pub fn clear(client: &mut Client) {
    client.ok(Vec::from_iter(["DEL".to_owned()].into_iter().chain((0..KEYS).map(key))));
}

/// Keeps all the keys in a cache until `stop`, and returns those that then stay stale.
pub fn read(site: &Site, mode: &str, stop: &AtomicBool) -> Vec<String> {
    loop {
        // As every library does, it drops its cache with its connection.
        match connect(site)
            .and_then(|client| Cache { client, values: HashMap::new() }.serve(site, mode, stop))
        {
            Ok(stale) => {
                return stale
                    .iter()
                    .map(|key| format!("a cache with TRACKING ON {mode} kept an old {key}"))
                    .collect();
            }
            Err(_) => sleep(PAUSE),
        }
    }
}

struct Cache {
    client: Client,
    values: HashMap<String, Reply>,
}

impl Cache {
    fn serve(mut self, site: &Site, mode: &str, stop: &AtomicBool) -> io::Result<Vec<String>> {
        for request in ["HELLO 3".to_owned(), format!("CLIENT TRACKING ON {mode}")] {
            let reply = self.client.try_call(request)?;
            assert!(!reply.is_error(), "{reply:?}");
        }
        while !stop.load(Relaxed) {
            self.fill()?;
            sleep(PAUSE);
        }
        let deadline = Instant::now() + LONGEST_STALENESS;
        let all: Vec<_> = (0..KEYS).map(key).collect();
        loop {
            self.fill()?;
            let current = connect(site)?.try_call(format!("MGET {}", all.join(" ")))?;
            if current.is_error() {
                continue;
            }
            let is_stale = |(key, value): &(&String, &Reply)| {
                self.values.get(*key).is_some_and(|own| own != *value && !(own.is_nil() && value.is_nil()))
            };
            let stale: Vec<_> =
                all.iter().zip(current.items()).filter(is_stale).map(|(key, _)| key.clone()).collect();
            if stale.is_empty() || Instant::now() > deadline {
                return Ok(stale);
            }
            sleep(PAUSE);
        }
    }

    /// Takes the invalidations that have come, and reads the keys that it lacks.
    fn fill(&mut self) -> io::Result<()> {
        self.call("ECHO next".to_owned())?;
        let missing: Vec<_> = (0..KEYS).map(key).filter(|key| !self.values.contains_key(key)).collect();
        for keys in missing.chunks(20) {
            if let Reply::Array(values) = self.call(format!("MGET {}", keys.join(" ")))? {
                self.values.extend(keys.iter().cloned().zip(values));
            }
        }
        Ok(())
    }

    fn call(&mut self, request: String) -> io::Result<Reply> {
        let mut reply = self.client.try_call(request)?;
        while let Reply::Push(parts) = &reply {
            match &parts[1] {
                Reply::Null => self.values.clear(),
                keys => keys.texts().iter().for_each(|key| drop(self.values.remove(key))),
            }
            reply = self.client.try_reply()?;
        }
        Ok(reply)
    }
}
