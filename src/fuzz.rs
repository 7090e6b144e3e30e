//! Feeds any bytes to the parsers that keyway has written itself, for the targets in `fuzz/`. None may panic.

use std::path::Path;

use bytes::Bytes;

use crate::command::Learned;
use crate::config::{self, Config};
use crate::hash::{Glob, GlobSet};
use crate::hub::Hub;
use crate::net::{self, Handshake};
use crate::resp::{self, ReplyScanner, Value};
use crate::topology::{Address, Router, SlotSet};
use crate::{admin, app, cli, control, journal, lua, node, proxy, store};

/// In the input of [`answers`], it stands between a client's requests and the nodes' replies.
const THEN: &[u8] = b"\n--\n";

/// The request and reply scanners find the same in a stream however it is cut.
pub fn scanner(data: &[u8]) {
    if let Some((sizes, stream)) = data.split_first_chunk::<3>() {
        resp::cuts::check(stream, &sizes.map(usize::from));
    }
}

/// A byte that chooses the deployment, and then a client's requests. Their last line is also a key and some patterns.
pub fn arguments(data: &[u8]) {
    let Some((&setup, requests)) = data.split_first() else { return };
    proxy::converse(setup, requests, b"");

    let line = requests.trim_ascii_end().rsplit(|&byte| byte == b'\n').next().unwrap_or_default();
    let mut words = line.rsplit(|&byte| byte == b' ');
    let key = words.next().unwrap_or_default();
    let globs: Vec<_> = words.take(4).map(|word| Glob::new(String::from_utf8_lossy(word))).collect();
    if let [a, b, ..] = &globs[..] {
        assert!(a.matches(key) || !b.matches(key) || !a.covers(b));
        assert!(!a.matches(key) || !b.matches(key) || a.overlaps(b));
    }
    let matches = Glob::any(&globs, key);
    assert_eq!(GlobSet::from(globs).matches(key), matches);
}

/// What nodes, etcd and keyway's other processes send: to the workers after requests, and otherwise to control.
pub fn answers(data: &[u8]) {
    if let Some(at @ 1..) = memchr::memmem::find(data, THEN) {
        proxy::converse(data[0], &data[1..=at], &data[at + THEN.len()..]);
        return;
    }
    let bytes = Bytes::copy_from_slice(data);
    control::fuzz::stream(&bytes);
    store::fuzz_etcd(data);
    app::fuzz(data, || {
        let config = Config::parse(include_str!("../proxy.toml"), Path::new("proxy.toml"));
        Hub::new(config.expect("no config")).expect("no hub")
    });
    net::is_forbidden(data);
    // Mutations rarely keep a string's length right, so the bytes are also read as the text of one.
    let text = Value::String(bytes.clone());
    reply(b"+\r\n", &text);
    journal::read(&[Value::String("1.1/0/0".into()), text]);
    if let Ok(Some(len)) = ReplyScanner::default().scan(data)
        && let Ok(value) = Value::parse(&bytes.slice(..len))
    {
        reply(&data[..len], &value);
    }
}

fn reply(frame: &[u8], value: &Value) {
    node::fuzz(value);
    control::fuzz::reply(frame, value);
    journal::read(value.items());
    let _ = Handshake::read(value.items());
    let mut commands = Learned::default();
    commands.add(value);
    if let Some(name) = value.items().first().and_then(|row| row.items().first()?.as_str()) {
        commands.describe(0, &[name, "2", "a", "KEYS", "1", "b"]);
    }
}

/// What operators write in files, options and requests, and what keyway has stored.
pub fn files(data: &[u8]) {
    if let Ok(record) = store::decode_record(data) {
        Router::new(&record.topology).shard(0, b"key");
    }
    cli::fuzz(data);
    if let Ok(text) = config::decode_text(data) {
        let _ = (Config::parse(&text, Path::new("proxy.toml")), config::twemproxy::import(&text, None));
        let _ = (text.parse::<Address>(), config::node_url(&text), SlotSet::parse_range(&text));
        control::fuzz::file(&text);
        admin::fuzz(&text);
    }
}

/// A script's text, what it hands to `cjson`, `cmsgpack` and `struct`, and the frames that its interpreter exchanges.
pub fn scripts(data: &[u8]) {
    lua::fuzz(data);
}

#[cfg(test)]
mod tests {
    use std::fs;

    #[test]
    fn no_parser_minds_its_seeds_whole_or_damaged() {
        let mut random = fastrand::Rng::with_seed(1);
        for (target, parse) in [
            ("scanner", super::scanner as fn(&[u8])),
            ("arguments", super::arguments),
            ("answers", super::answers),
            ("files", super::files),
            ("scripts", super::scripts),
        ] {
            let seeds = fs::read_dir(format!("{}/fuzz/seeds/{target}", env!("CARGO_MANIFEST_DIR"))).unwrap();
            let mut seeds: Vec<_> = seeds.map(|seed| seed.unwrap().path()).collect();
            seeds.sort();
            for mut seed in seeds.iter().map(|path| fs::read(path).unwrap()) {
                for _ in 0..4 {
                    assert!(std::panic::catch_unwind(|| parse(&seed)).is_ok(), "{}", seed.escape_ascii());
                    let at = random.usize(..seed.len());
                    seed[at] = random.u8(..);
                }
            }
        }
    }
}
