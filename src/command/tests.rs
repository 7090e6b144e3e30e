//! Holds the table against a real server, and the manual against the table.

use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::process::{self, Stdio};
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use super::learned::read_command;
use super::*;
use crate::resp::{ReplyScanner, RequestScanner, Value, write};

/// The rows of a server's reply to `COMMAND`, subcommands included.
fn rows_of_a_real_server() -> Vec<Value> {
    let folder = tempfile::tempdir().unwrap();
    let (program, socket) = (env::var("KEYWAY_TEST_SERVER"), folder.path().join("socket"));
    let mut server = process::Command::new(program.as_deref().unwrap_or("redis-server"))
        .args(["--port", "0", "--save", "", "--unixsocket", socket.to_str().unwrap()])
        .current_dir(&folder)
        .stdout(Stdio::null())
        .spawn()
        .unwrap();
    let (deadline, mut reply) = (Instant::now() + Duration::from_secs(30), Vec::new());
    while reply.is_empty() && Instant::now() < deadline {
        match UnixStream::connect(&socket) {
            Ok(mut stream) => {
                drop(stream.write_all(b"COMMAND\r\nQUIT\r\n").and_then(|()| stream.read_to_end(&mut reply)))
            }
            Err(_) => thread::sleep(Duration::from_millis(10)),
        }
    }
    server.kill().unwrap();
    server.wait().unwrap();
    reply.truncate(ReplyScanner::default().scan(&reply).unwrap().unwrap());
    let rows = Value::parse(&reply.into()).unwrap().items().to_vec();
    let subcommands: Vec<_> = rows.iter().flat_map(|row| row.items()[9].items()).cloned().collect();
    [rows, subcommands].concat()
}

fn keys_of(keys: &Keys, words: &[&str]) -> Vec<(u32, usize, bool)> {
    let (mut frame, mut scanner, mut found) = (Vec::new(), RequestScanner::default(), KeyList::new());
    write::command(&mut frame, words);
    keys.find(scanner.split(&frame), 0, &mut found);
    found.iter().map(|key| (key.db, key.position, key.pattern)).collect()
}

#[test]
fn the_table_agrees_with_a_real_server_on_arity_writes_and_keys() {
    let mut compared = 0;
    for real in rows_of_a_real_server().iter().filter_map(read_command) {
        let own = Table::get().commands().iter().find(|own| own.name == real.name);
        let Some(own) = own.filter(|own| !matches!(own.action, Action::Refused(_))) else { continue };
        // Where versions differ, the table has the laxer arity and leaves the rest to the node.
        assert!(own.arity == real.arity || (own.arity < 0 && -own.arity <= real.arity.abs()), "{}", own.name);
        let has_keys = !matches!(own.keys, Keys::None | Keys::Sort | Keys::Move);
        if has_keys && own.action != Action::Watch {
            assert_eq!(own.effect, real.effect, "{}", own.name);
            for words in [["x", "2", "2", "a", "b", "streams", "store", "c", "0", "0"], ["x"; 10]] {
                assert_eq!(keys_of(&own.keys, &words), keys_of(&real.keys, &words), "{}", own.name);
            }
            compared += 1;
        }
    }
    assert!(compared > 180, "only {compared} commands were compared");
}

#[test]
fn keys_that_redis_does_not_declare_are_found() {
    for (request, expected) in [
        (
            "sort k by w_* get # get o_*->f store d",
            vec![(0, 1, false), (0, 3, true), (0, 7, true), (0, 9, false)],
        ),
        ("sort k by nosort store get", vec![(0, 1, false), (0, 5, false)]),
        ("sort k get\0x o_* store\0 d", vec![(0, 1, false), (0, 3, true), (0, 5, false)]),
        ("xread streams\0 k 0", vec![(0, 2, false)]),
        ("move k 3", vec![(0, 1, false), (3, 1, false)]),
        ("copy a b replace db 2", vec![(0, 1, false), (2, 2, false)]),
        ("georadius k 0 0 1 m store a store b", vec![(0, 1, false), (0, 7, false), (0, 9, false)]),
        ("xreadgroup group streams streams streams k >", vec![(0, 5, false)]),
    ] {
        let words: Vec<_> = request.split(' ').collect();
        assert_eq!(
            keys_of(&Table::get().named(words[0].as_bytes()).unwrap().keys, &words),
            expected,
            "{request}"
        );
    }
}

#[test]
fn a_modules_rows_win_over_what_it_declares_with_or_without_subcommands() {
    let row = |name: &str| {
        let mut row = b"*6\r\n".to_vec();
        write::bulk(&mut row, name);
        [row, b":-1\r\n*0\r\n:1\r\n:1\r\n:1\r\n".to_vec()].concat()
    };
    let names = "json.mset json.debug ts.nrange ts.read tdigest.merge ft.mget ft.config|set ft.cursor|read _ft.search";
    let mut reply = Vec::new();
    write::array(&mut reply, names.split(' ').count());
    reply.extend(names.split(' ').flat_map(row));
    let mut learned = Learned::default();
    learned.add(&Value::parse(&reply.into()).unwrap());

    let refused = Action::Refused(rows::ONE_NODE);
    for (request, action, keys) in [
        ("JSON.MSET a $ 1 b $ 2", Action::Forward, "a b"),
        ("JSON.DEBUG MEMORY a $", Action::Forward, "a"),
        ("TS.NRANGE 2 a b - +", Action::Forward, "a b"),
        ("TS.READ a 0 BLOCK 10 1", Action::Block(Timeout::SeriesOption), "a"),
        ("TDIGEST.MERGE a 2 b c OVERRIDE", Action::Forward, "a b c"),
        ("FT.MGET index a", Action::Forward, ""),
        ("FT.CURSOR READ index 7", Action::Page(Pager::Results), ""),
        ("FT.CONFIG SET TIMEOUT 1", refused, ""),
        ("_FT.SEARCH index *", refused, "index"),
    ] {
        let words: Vec<_> = request.split(' ').collect();
        let (own, found) = learned.describe(0, &words);
        let found: Vec<_> = found.iter().map(|key| words[key.position]).collect();
        assert_eq!((own, found.join(" ").as_str()), (Some(action), keys), "{request}");
    }
}

fn how_served(command: &Command) -> Option<(u8, String)> {
    let (order, text) = match (command.action, &command.keys) {
        (Action::Container, _) => return None,
        _ if command.name.ends_with("|help") => return None,
        (_, Keys::Unnamed) => (4, "Sent to the only shard; refused with several"),
        (Action::Page(_), _) => (0, "Pages through its key on one node"),
        (Action::Forward, Keys::At(_)) => (0, "Sent to the shard of its key"),
        (Action::Forward, _) => (1, "Sent to the shard of its keys, or run across shards"),
        (Action::Split(_), _) => (2, "Split by shard and merged"),
        (Action::Block(_), _) => (3, "Blocks on a connection of its own, or in keyway"),
        (Action::Script(_), _) => (4, "Runs on a node, or [in keyway](scripts.md)"),
        (
            Action::Multi | Action::Exec | Action::Discard | Action::Watch | Action::Local(Local::Unwatch),
            _,
        ) => (5, "Kept by keyway and sent whole at `EXEC`"),
        (Action::Publish(_) | Action::Subscribe(_) | Action::Unsubscribe(_), _) => {
            (6, "Published on one master, subscribed to on all")
        }
        (Action::AllShards(_) | Action::Scan, _) => (7, "Covers all shards"),
        (Action::Wait, _) => (8, "Covers the shards that the client wrote to"),
        (Action::AnyShard(_), _) => (9, "Answered by one master"),
        (Action::Local(_) | Action::Clients, _) => (10, "Answered by keyway"),
        (Action::Refused(reason), _) => return Some((11, format!("Refused: {reason}"))),
    };
    Some((order, text.to_owned()))
}

#[test]
fn the_manual_lists_every_command_as_the_table_has_it() {
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    for command in Table::get().commands().iter().chain(modules::rows()) {
        let name = format!("`{}`", command.shown_name());
        let is_sibling = |other: &Command| other.name != command.name && other.parent() == command.name;
        let has_subcommands = command.has_subcommands() || modules::rows().iter().any(is_sibling);
        let rest =
            if has_subcommands && matches!(command.action, Action::Refused(_)) { " (the rest)" } else { "" };
        how_served(command)
            .into_iter()
            .for_each(|how| groups.entry(how).or_default().push(format!("{name}{rest}")));
    }
    let rows: String =
        groups.iter().map(|((_, how), names)| format!("| {how} | {} |\n", names.join(", "))).collect();
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/commands.md");
    let page = fs::read_to_string(path).unwrap();
    let (prose, _) = page.split_once("| How").unwrap();
    let expected = format!("{prose}| How it is served | Commands |\n| --- | --- |\n{rows}");
    if env::var_os("KEYWAY_UPDATE_DOCS").is_some() {
        fs::write(path, &expected).unwrap();
    }
    assert!(
        fs::read_to_string(path).unwrap() == expected,
        "docs/commands.md is outdated; set KEYWAY_UPDATE_DOCS=1"
    );
}
