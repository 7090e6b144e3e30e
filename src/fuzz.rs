//! Feeds any bytes to the parsers that keyway has written itself, for the targets in `fuzz/`. None may panic.

use std::path::Path;

use bytes::Bytes;

use crate::command::{KeyList, Learned, Table};
use crate::config::{self, Config};
use crate::control::backup::Manifest;
use crate::hash::{Glob, GlobSet};
use crate::node::{ClusterNode, Report, Version};
use crate::resp::{self, Info, RequestScanner, Value, write};
use crate::{control, journal, lua, proxy, store};

/// The request and reply scanners find the same in a stream however it is cut.
pub fn scanner(data: &[u8]) {
    if let Some((sizes, stream)) = data.split_first_chunk::<3>() {
        resp::cuts::check(stream, &sizes.map(usize::from));
    }
}

/// A client's arguments: its command's keys, keyway's own commands, and patterns.
pub fn arguments(data: &[u8]) {
    let words: Vec<_> = data.split(|&byte| byte == b' ').collect();
    let (mut frame, mut scanner) = (Vec::new(), RequestScanner::default());
    write::command(&mut frame, &words);
    let args = scanner.split(&frame);
    if let Some(command) =
        Learned::default().look_up(Table::get(), args).filter(|command| command.accepts(args.len()))
    {
        let mut keys = KeyList::new();
        command.keys.find(args, 0, &mut keys);
        assert!(keys.iter().all(|key| key.position < args.len()));
        proxy::fuzz(&command, args);
    }
    let globs: Vec<_> =
        words[1..].iter().take(8).map(|word| Glob::new(String::from_utf8_lossy(word))).collect();
    let matches = Glob::any(&globs, words[0]);
    assert_eq!(GlobSet::from(globs).matches(words[0]), matches);
}

/// What nodes and other proxies send.
pub fn answers(data: &[u8]) {
    let bytes = Bytes::copy_from_slice(data);
    let info = Info::parse(&Value::String(bytes.clone()));
    let _ = (Report::read(&info), Version::read(&info), ClusterNode::read(&String::from_utf8_lossy(data)));
    if let Ok(value) = Value::parse(&bytes) {
        journal::read(value.items());
    }
    let name = journal::replies_field(journal::ProgramId { owner: journal::Owner(1), serial: 1 }, 0);
    journal::read(&[
        Value::String([&name[..name.len() - 1], b"0"].concat().into()),
        Value::String(bytes.clone()),
    ]);
    control::fuzz(bytes);
}

/// What operators write, and what keyway has stored.
pub fn files(data: &[u8]) {
    let _ = store::decode_record(data);
    if let Ok(text) = config::decode_text(data) {
        let path = Path::new("proxy.toml");
        let _ = (Config::parse(&text, path), config::read_pins(&text, path));
        let _ = (config::twemproxy::import(&text, None), Manifest::parse(&text));
    }
}

/// A script's text, and what it hands to `cjson`, `cmsgpack` and `struct`.
pub fn scripts(data: &[u8]) {
    lua::fuzz(data);
}

#[cfg(test)]
mod tests {
    #[test]
    fn no_parser_minds_a_damaged_sample() {
        let mut random = fastrand::Rng::with_seed(1);
        for (parse, sample) in [
            (super::scanner as fn(&[u8]), &b"123*2\r\n$3\r\nGET\r\n$1\r\nk\r\n"[..]),
            (super::arguments, b"client kill id 7 maxage 3 skipme no"),
            (super::arguments, b"zunionstore to 2 a* [a-c]? weights 1 2"),
            (super::answers, b"role:slave\r\nrun_id:a\r\nmaster_port:1\r\nslave0:ip=a,port=1,offset=2\r\n"),
            (super::files, include_bytes!("../proxy.toml")),
            (super::scripts, b"for _, key in ipairs(KEYS) do redis.call('del', key) end"),
            (super::scripts, br#"{"a": [1e3, "\u00e9", null]}"#),
        ] {
            for _ in 0..20 {
                let mut damaged = sample.to_vec();
                damaged[random.usize(..sample.len())] = random.u8(..);
                assert!(std::panic::catch_unwind(|| parse(&damaged)).is_ok(), "{}", damaged.escape_ascii());
            }
        }
    }
}
