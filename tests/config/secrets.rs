use crate::refused;
use crate::support::{Keyway, Node, cmd};

#[test]
fn no_error_quotes_a_secret() {
    let master = |url: &str| format!("[[shard]]\nname = 'a'\nmaster = '{url}'");
    for (settings, line) in [
        ("[clients]\npassword = hunter2".to_owned(), 2),
        ("[clients]\npassword = \"hunter2".to_owned(), 2),
        ("[clients]\npassword = \"hunter2\\q\"".to_owned(), 2),
        ("[clients]\npassword: hunter2".to_owned(), 2),
        ("[clients]\nhunter2".to_owned(), 2),
        ("[clients]\npasword = 'hunter2'".to_owned(), 2),
        ("[clients]\npassword = ['hunter2']".to_owned(), 2),
        ("[clients]\npassword = 'a${hunter2'".to_owned(), 2),
        ("[clients]\npassword = 'hunter2'\npassword = 'hunter2'".to_owned(), 3),
        ("[clients]\npassword = 'hunter2'\npassword_file = 'f'".to_owned(), 3),
        ("clients = { password = 'hunter2', max_clients = 'hunter2' }".to_owned(), 1),
        ("[admin]\ntoken = 'hunter2 '".to_owned(), 2),
        ("[backend]\nread_from = 'hunter2'".to_owned(), 2),
        ("[clients.tls]\ncert = 'c'\nkey = '-----BEGIN PRIVATE KEY----- hunter2'".to_owned(), 3),
        ("[state]\netcd = ['http://root:hunter2@h:1']".to_owned(), 2),
        ("[failover]\nsentinels = ['redis://:hunter2@h:1']".to_owned(), 2),
        (master("redis://:hunter2@h:0"), 3),
        (master("redis://h?password=hunter2"), 3),
        (master("hunter2@h:1"), 3),
        ("backend.password = 'other'\n".to_owned() + &master("redis://:hunter2@h"), 4),
    ] {
        let message = refused(&settings, line, &[]);
        assert!(!message.contains("hunter2"), "{message}");
    }
    assert!(!refused("[clients]\npassword = 80417", 2, &["quotes"]).contains("80417"));
}

#[test]
fn a_missing_secret_never_turns_the_login_off() {
    refused("[clients]\npassword = '${UNSET}'", 2, &["UNSET is not set"]);
    refused("[clients]\npassword = '${EMPTY}'", 2, &["empty"]);
    refused("[admin]\ntoken_file = '/dev/null'", 2, &["empty"]);
    refused("[admin]\ntoken_file = 'absent'", 2, &["`admin.token_file`", "absent"]);
    refused("[[clients.user]]\nname = 'u'", 1, &["`password`"]);
}

#[test]
fn secrets_come_from_files_and_the_environment_and_stay_out_of_the_log() {
    let node = Node::builder().password("node-${secret}").start();
    let keyway = Keyway::builder()
        .shard("a", &node, &[])
        .config(
            "log.level = 'trace'\nclients.password_file = 'clients'\nbackend.password = '${NODE_PASSWORD}'",
        )
        .file("clients", "\u{feff}client secret\r\n")
        .env("NODE_PASSWORD", "node-${secret}")
        .start();
    let mut client = keyway.client();
    client.fails("SET k v", "NOAUTH");
    client.ok(cmd!["AUTH", "client secret"]);
    client.ok("SET k v");
    assert_eq!(node.call("GET k"), "v");
    assert!(!keyway.log().contains("secret"), "{}", keyway.log());
}
