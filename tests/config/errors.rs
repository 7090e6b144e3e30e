use crate::support::{keyway_command, run, scratch_dir};
use crate::{check, check_bytes, refused};

#[test]
fn an_unknown_key_gets_its_line_and_the_nearest_spelling() {
    refused("\nlistne = '127.0.0.1:1'", 2, &["`listne`", "`listen`?"]);
    refused("[failover]\n\ndown-after = '1s'", 3, &["`failover.down-after`", "`down_after`?"]);
    refused("[failvoer]", 1, &["`failover`?"]);
    refused("[[shards]]\nname = 'a'", 1, &["`shard`?"]);
    refused("[[shard]]\nname = 'a'\nreplica = []", 3, &["`replicas`?"]);
    refused("[[clients.user]]\nreadonly = true", 2, &["`read_only`?"]);
    refused("[backend]\nUser = 'x'", 2, &["`username`?"]);
    refused("[log]\nzzz = 1", 2, &["level, format"]);
}

#[test]
fn a_key_under_the_wrong_table_is_sent_to_the_right_one() {
    refused("[log]\nworkers = 2", 2, &["above the first table"]);
    refused("hold = '1s'", 1, &["under [failover]"]);
}

#[test]
fn a_bad_value_gets_its_line_its_key_and_what_would_do() {
    refused("[placement]\nalgorithm = 'ketema'", 2, &["`placement.algorithm`", "`ketama`?"]);
    refused("[placement]\nhash = 'fnv1a64'", 2, &["`fnv1a_64`?"]);
    refused("[placement]\nhash_tag = '{'", 2, &["two bytes"]);
    refused("[backend]\nread_from = 'slave'", 2, &["master, replica"]);
    refused("[failover]\nenabled = 'no'", 2, &["true, false"]);
    refused("workers = 0", 1, &["`workers`", "from 1 to"]);
    refused("workers = 99999999999999999999", 1, &["`workers`"]);
    refused("listen = [\n'127.0.0.1:1',\n'127.0.0.1:65536']", 3, &["`listen`", "65535"]);
    refused("listen = []", 1, &["at least one"]);
    refused(&format!("listen = 'unix:/{}'", "a".repeat(200)), 1, &["too long"]);
    refused("admin = true", 1, &["[admin]"]);
    refused("[clients]\ndeny = ['KEYS, FLUSHALL']", 2, &["one command each"]);
    refused("[[pin]]\nname = 'p'\nkeys = []", 3, &["matches no key"]);
}

#[test]
fn durations_and_sizes_need_their_unit() {
    for value in ["10", "'10'", "0.5", "'-1s'", "'soon'"] {
        refused(&format!("drain = {value}"), 1, &["`drain`", "unit"]);
    }
    refused("[backend]\ntimeout = '0s'", 2, &["1ms"]);
    refused("[failover]\nhold = '500000000000y'", 2, &["at most a year"]);
    refused("[clients]\nmax_output = 256", 2, &["unit"]);
}

#[test]
fn broken_toml_gets_its_line() {
    refused("\ndrain = 10s", 2, &["`drain`", "not valid TOML"]);
    refused("workers = 1\nworkers = 2", 2, &["`workers`", "duplicate"]);
}

#[test]
fn what_pasting_left_behind_is_named() {
    refused("drain = “10s”", 1, &["straight quotes"]);
    refused("workers =\u{a0}2", 1, &["no-break"]);
    refused("log.level = 'ｉｎｆｏ'", 1, &["full-width"]);
    refused("```toml", 1, &["backticks"]);
}

#[test]
fn shards_are_complete_and_distinct() {
    let shard = |name: &str, master: &str| format!("[[shard]]\nname = '{name}'\nmaster = '{master}'\n");
    let first = shard("a", "127.0.0.1:1");
    refused(&(first.clone() + &shard("a", "h:2")), 5, &["\"a\"", "line 2"]);
    refused(&(first.clone() + &shard("b", "redis://LOCALHOST:1")), 6, &["localhost:1", "line 3"]);
    refused(&(first.clone() + "replicas = ['127.0.0.1:1']"), 4, &["line 3"]);
    refused(&(first.clone() + &shard("b", "h:2") + "ring_name = 'a'"), 7, &["ring name"]);
    refused(&(first + "weight = 0"), 4, &["`shard.weight`"]);
    refused(&shard("a/b", "h:1"), 2, &["letters"]);
    refused(&shard("a", "cache"), 3, &["host:port"]);
    refused("\n[[shard]]\nname = 'a'", 2, &["`master` is missing"]);
    let empty = check_bytes("");
    assert!(empty.code == Some(1) && empty.stderr.contains("[[shard]]"), "{empty:?}");
}

#[test]
fn settings_that_contradict_each_other_are_refused() {
    refused("[state]\nfile = 'a'\netcd = ['http://h:1']", 2, &["keep one"]);
    refused("[state]\nprefix = '/a'", 2, &["etcd"]);
    refused("[state]\netcd = ['https://a:1',\n'http://b:1']", 3, &["https://"]);
    refused("listen = '127.0.0.1:9380'", 1, &["admin"]);
    refused("listen = ['127.0.0.1:1', 'localhost:1']", 1, &["overlaps"]);
    refused("[backend]\nusername = 'u'", 2, &["`password`"]);
    refused("backend.db = 1\n[[shard]]\nname = 'a'\nmaster = 'redis://h/2'", 4, &["`db` under [backend]"]);
    refused("[clients.tls]\ncert = 'none.crt'\nkey = 'none.key'", 1, &["none.crt"]);
    refused("[backend.tls]\ncert = 'a.crt'", 1, &["`key` is missing"]);
}

#[test]
fn listening_beyond_loopback_needs_a_secret_or_consent() {
    for address in ["0.0.0.0:1", "[::]:1", "192.0.2.1:1", ":1"] {
        let clients = format!("listen = ['127.0.0.1:2',\n'{address}']\n");
        refused(&clients, 2, &["password", "allow_anonymous"]);
        check(&(clients.clone() + "clients.allow_anonymous = true")).success();
        check(&(clients.clone() + "clients.password = 'p'")).success();
        check(&(clients + "clients.user = [{ name = 'u', password = 'p' }]")).success();

        let admin = format!("clients.allow_anonymous = true\n[admin]\nlisten = '{address}'\n");
        refused(&admin, 3, &["token"]);
        check(&(admin + "token = 't'")).success();
    }
    check("listen = ['127.0.0.2:1', '[::1]:1', 'unix:/tmp/k.sock']").success();
}

#[test]
fn a_file_that_cannot_be_read_is_named() {
    let dir = scratch_dir();
    for path in [dir.path().join("missing.toml"), dir.path().to_owned()] {
        let result = run(keyway_command().args(["check", "--config"]).arg(&path));
        assert!(result.code == Some(1) && result.stderr.contains(path.to_str().unwrap()), "{result:?}");
    }
    assert!(check_bytes(b"\n# caf\xe9").stderr.contains("line 2 is not UTF-8"));
    assert!(check_bytes(b"\xff\xfe\n\0\n\0#").stderr.contains("line 3 is not UTF-16LE"));
}
