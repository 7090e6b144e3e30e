//! What a valid file means. The errors are tested through `keyway check`, in `tests/config`.

use std::path::Path;
use std::time::Duration;

use super::*;
use crate::net::{Credentials, Listen, Secret, TlsClient};
use crate::topology::Algorithm;

const SAMPLE: &str = include_str!("../../proxy.toml");
const SHARD: &str = "[[shard]]\nname = 'a'\nmaster = '127.0.0.1:6379'\n";

fn parse(text: &str) -> Config {
    Config::parse(text, Path::new("/etc/keyway/proxy.toml")).unwrap()
}

fn with(settings: &str) -> Config {
    parse(&format!("{settings}\n{SHARD}"))
}

#[test]
fn the_defaults_that_the_sample_shows_are_the_real_ones() {
    let is_default = |line: &&str| line.starts_with(char::is_alphabetic) && !line.contains('#');
    let lines = SAMPLE.lines().map(|line| line.strip_prefix('#').filter(is_default).unwrap_or(line));
    let spelled_out = lines.collect::<Vec<_>>().join("\n");
    assert!(spelled_out.contains("\nhold = "));
    assert_eq!(parse(&spelled_out), with(""));
    assert_eq!(parse(SAMPLE), with(""));
}

#[test]
fn the_sample_and_the_manual_name_every_key() {
    let manual = include_str!("../../docs/configuration.md");
    for key in schema::TABLES.iter().flat_map(|(_, keys)| *keys) {
        let forms = [format!("{key} = "), format!("`{key}`"), format!("{key}]")];
        assert!(forms.iter().any(|form| SAMPLE.contains(form)), "proxy.toml lacks {key}");
        assert!(forms.iter().any(|form| manual.contains(form)), "the manual lacks {key}");
    }
}

#[test]
fn listeners_are_read_as_people_write_them() {
    let config = with(
        "listen = [7001, 'LocalHost:7002', ':7003', '[::1]:7004', 'unix:run/a.sock', 'unix:///b.sock', '/c.sock']
         socket_mode = '0660'
         clients.allow_anonymous = true",
    );
    let shown: Vec<_> = config.listen.iter().map(Listen::to_string).collect();
    assert_eq!(shown[..4], ["127.0.0.1:7001", "127.0.0.1:7002", "0.0.0.0:7003", "[::1]:7004"]);
    assert_eq!(shown[4..], ["unix:/etc/keyway/run/a.sock", "unix:/b.sock", "unix:/c.sock"]);
    assert_eq!(config.listen[6], Listen::Unix { path: "/c.sock".into(), mode: Some(0o660) });
}

#[test]
fn a_url_brings_its_login_database_and_tls() {
    let config = parse(
        "[[shard]]
         name = 'a'
         master = 'rediss://app:p%40ss,word@Cache.prod/2'
         replicas = ['rediss://app:p@ss,word@cache2.prod:7000/2', 'cache3.prod:7000, cache4.prod:7000']",
    );
    let login = Credentials { username: Some("app".into()), password: Secret::new("p@ss,word") };
    assert_eq!(config.backend.credentials, Some(login));
    assert_eq!((config.backend.db, config.backend.tls), (2, Some(TlsClient::default())));
    assert_eq!(config.shards[0].master.to_string(), "cache.prod:6379");
    assert_eq!(config.shards[0].replicas.len(), 3);
}

#[test]
fn enumerated_values_take_any_letter_case() {
    let config = with(
        "log = { level = 'WARN', format = 'Json' }
         backend.read_from = 'Replica'
         failover = { durability = 'REPLICATED', enabled = 'False' }
         placement = { algorithm = 'Modula', hash = 'FNV1a_32' }",
    );
    assert_eq!(config.log, Log { level: tracing::Level::WARN, format: LogFormat::Json });
    assert_eq!(config.backend.read_from, ReadFrom::Replica);
    assert_eq!((config.failover.durability, config.failover.enabled), (Durability::Replicated, false));
    assert_eq!(config.placement.algorithm, Algorithm::Modulo);
    assert_eq!(config.placement.hash, crate::hash::KeyHash::Fnv1a32);
}

#[test]
fn numbers_lists_and_commands_have_one_meaning_in_any_form() {
    let config = with(
        "workers = '3'
         clients = { max_clients = 10_000, deny = ['FlushAll', 'CLIENT  KILL'], idle_timeout = '1m 30s' }
         pin = { name = 'q', keys = 'bull:*', db = 0x10 }",
    );
    assert_eq!((config.workers, config.clients.max_clients), (3, 10_000));
    assert_eq!(config.clients.deny, ["flushall", "client|kill"]);
    assert_eq!(config.clients.idle_timeout, Some(Duration::from_secs(90)));
    assert!(config.pins[0].matches(16, b"bull:1") && !config.pins[0].matches(16, b"other"));
}

#[test]
fn the_state_is_beside_the_file_or_in_etcd() {
    assert_eq!(with("").state, State::File("/etc/keyway/keyway.state.json".into()));
    let State::Etcd(etcd) = with("state.etcd = 'https://a:2379/,https://b:2379'").state else { panic!() };
    assert_eq!((etcd.endpoints.len(), etcd.prefix.as_str(), etcd.tls.is_some()), (2, "/keyway", true));
}

#[test]
fn an_imported_password_or_tag_reads_back_exactly() {
    for text in ["0123", "null", "~", "1e3", "a${HOME}", "$${", r#"a"b'c\"#, "naïve #1"] {
        let yaml = format!(
            "p:\n  listen: 127.0.0.1:1\n  redis: true\n  hash_tag: '${{'\n  servers: ['a:1:1']\n  redis_auth: {}",
            if text.contains(" #") { format!("'{text}'") } else { text.to_owned() }
        );
        let config = parse(&twemproxy::import(&yaml, None).unwrap());
        assert_eq!(config.clients.password.unwrap().expose(), text);
        assert_eq!(config.backend.credentials.unwrap().password.expose(), text);
        assert_eq!(String::from(config.placement.hash_tag), "${");
    }
}
