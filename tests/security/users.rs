//! Named users: read-only, limited to keys, or denied commands.

use std::time::Duration;

use crate::support::*;

const USERS: &str = r#"
    clients.deny = ["FLUSHALL"]
    clients.user = [
        { name = "app", password = "of-app" },
        { name = "reader", password = "of-reader", read_only = true },
        { name = "tenant", password = "of-tenant", keys = ["own:*", "shared"] },
        { name = "careful", password = "of-careful", deny = ["keys", "Client Kill", "SCRIPT", "del"] },
    ]"#;

const WRITING_SCRIPT: &str = "\"return redis.call('SET', KEYS[1], 'changed')\"";

/// One shard, so that no rule about slots can stand in for a rule about users.
fn start() -> Deployment {
    let node = Node::builder().config("notify-keyspace-events KEA");
    let site = Deployment::over(Shard::start_many(1, 0, &node), USERS);
    login(&site, "app").pipeline(["MSET own:1 mine other theirs", "RPUSH own:list 1", "RPUSH list 1"]);
    site
}

fn login(site: &Deployment, user: &str) -> Client {
    let mut client = site.client();
    client.ok(format!("AUTH {user} of-{user}"));
    client
}

/// Each request is refused, alone and in a transaction, and the data stays as it was.
#[track_caller]
fn assert_forbidden(site: &Deployment, user: &str, requests: &[&str]) {
    let digest = || site.shards[0].master.call("DEBUG DIGEST");
    let (before, mut client) = (digest(), login(site, user));
    for request in requests {
        client.fails(request, "NOPERM");
        let replies = client.pipeline(["MULTI", request, "EXEC"]);
        assert!(replies[1].is_error(), "{request}: {replies:?}");
    }
    assert_eq!(digest(), before);
}

#[test]
fn each_user_needs_its_own_password_and_there_is_no_default_user() {
    let site = start();
    let mut client = site.client();
    client.fails("GET other", "NOAUTH");
    for wrong in ["AUTH app of-reader", "AUTH APP of-app", "AUTH nobody of-app", "AUTH default \"\""] {
        client.fails(wrong, "WRONGPASS invalid username-password pair");
    }
    assert!(client.call("AUTH of-app").is_error());
    client.fails("GET other", "NOAUTH");
    let replies = client.pipeline(["AUTH app of-app", "ACL WHOAMI", "AUTH reader of-reader", "ACL WHOAMI"]);
    assert_eq!(replies, ["OK", "app", "OK", "reader"]);
    client.fails("SET other x", "NOPERM");
}

#[test]
fn a_read_only_user_reads_and_changes_nothing() {
    let site = start();
    let mut reader = login(&site, "reader");
    assert_eq!(reader.call("MGET own:1 other"), ["mine", "theirs"]);
    assert_eq!(reader.pipeline(["MULTI", "LLEN list", "EXEC"])[2], [1]);
    assert_eq!(reader.scan("").len(), 4);
    assert_eq!(reader.call("SORT_RO list"), ["1"]);
    assert_forbidden(
        &site,
        "reader",
        &[
            "SET other x",
            "MSET a 1 b 2",
            "DEL other list",
            "GETEX other EX 1",
            "GETDEL other",
            "EXPIRE other 1",
            "BLPOP list 1",
            "SORT list STORE other",
            "MOVE other 1",
            "FLUSHDB",
            "PUBLISH news x",
            "SPUBLISH news x",
            "FUNCTION FLUSH",
            "SCRIPT FLUSH",
            "CLIENT KILL TYPE normal",
            "CLIENT UNBLOCK 1",
            "CONFIG GET *",
            "SLOWLOG RESET",
        ],
    );
}

#[test]
fn a_read_only_user_is_refused_every_command_that_the_node_calls_a_write() {
    let site = start();
    let mut reader = login(&site, "reader");
    let commands = site.shards[0].master.call("COMMAND");
    let with_subcommands =
        commands.items().iter().flat_map(|entry| [entry].into_iter().chain(entry[9].items()));
    let writes: Vec<_> =
        with_subcommands.filter(|entry| entry[2].texts().contains(&"write".into())).collect();
    assert!(writes.len() > 100);
    let changes = site.shards[0].master.info("rdb_changes_since_last_save");
    for entry in writes {
        let mut request: Vec<_> = entry[0].text().split('|').map(str::to_owned).collect();
        request.resize(entry[1].int().unsigned_abs() as usize, "1".into());
        let reply = reader.call(&request);
        // Some are refused to everyone, or for these made-up arguments, before the user is considered.
        assert!(reply.is_error(), "{request:?} answered {reply:?}");
    }
    assert_eq!(site.shards[0].master.info("rdb_changes_since_last_save"), changes);
}

#[test]
fn a_read_only_user_runs_only_scripts_that_the_node_keeps_from_writing() {
    let site = start();
    let sha = login(&site, "app").ok(format!("SCRIPT LOAD {WRITING_SCRIPT}")).text();
    let (eval, evalsha) = (format!("EVAL {WRITING_SCRIPT} 1 other"), format!("EVALSHA {sha} 1 other"));
    assert_forbidden(&site, "reader", &[&eval, &evalsha, "FCALL any 1 other"]);
    let mut reader = login(&site, "reader");
    reader.fails(format!("EVALSHA_RO {sha} 1 other"), "read-only scripts");
    assert_eq!(reader.call("EVAL_RO \"return redis.call('GET', KEYS[1])\" 1 other"), "theirs");
}

#[test]
fn a_user_limited_to_keys_reaches_no_other_key_by_any_argument() {
    let site = start();
    let mut tenant = login(&site, "tenant");
    assert_eq!(
        tenant.pipeline(["MSET own:2 x shared y", "RENAME own:2 own:3", "GET own:1"]),
        ["OK", "OK", "mine"]
    );
    assert_forbidden(
        &site,
        "tenant",
        &[
            "GET other",
            "GET shared2",
            "MGET own:1 other",
            "MSET own:1 x other x",
            "DEL own:1 other",
            "RENAME own:1 other",
            "COPY other own:copy",
            "WATCH other",
            "BLPOP own:list list 1",
            "LMPOP 2 own:list list LEFT",
            "ZUNIONSTORE other 1 own:z",
            "XREAD STREAMS own:s other 0 0",
            "OBJECT ENCODING other",
            "MEMORY USAGE other",
            "SORT own:list STORE other",
            "SORT own:list STORE own:sorted STORE other",
            "SORT own:list GET othe*",
            "SORT_RO own:list BY othe*",
            "GEORADIUS own:geo 0 0 1 km STORE own:near STOREDIST other",
            "EVAL \"return redis.call('GET', KEYS[1])\" 1 other",
            "FCALL any 1 other",
            "FUNCTION FLUSH",
            "FLUSHDB",
            "SLOWLOG GET",
            "CLIENT LIST",
        ],
    );
}

#[test]
fn a_script_of_a_user_limited_to_keys_is_checked_call_by_call_or_else_refused() {
    let (other, own) = ("return redis.call('GET', 'other')", "return redis.call('GET', KEYS[1])");
    let site = start();
    let mut tenant = login(&site, "tenant");
    tenant.fails(["EVAL", other, "1", "own:1"], "NOPERM");
    tenant.fails(["EVAL_RO", other, "0"], "NOPERM");
    assert!(
        tenant.pipeline([&["MULTI"][..], &["EVAL", other, "0"], &["EXEC"]])[2][0].is_error_with("NOPERM")
    );
    assert_eq!(tenant.call(["EVAL", own, "1", "own:1"]), "mine");
    assert_eq!(tenant.call(["EVAL", "return redis.call('KEYS', 'o*')", "0"]).items().len(), 2);

    let refusing = Deployment::start(1, 0, &format!("{REFUSE}\n{USERS}"));
    assert_forbidden(&refusing, "tenant", &["EVAL return 1 own:1", "EVAL_RO return 0", "FCALL any 1 own:1"]);
}

#[test]
fn a_user_limited_to_keys_learns_no_other_names() {
    let site = start();
    let mut tenant = login(&site, "tenant");
    for mut names in [tenant.call("KEYS *").texts(), tenant.scan("")] {
        names.sort();
        assert_eq!(names, ["own:1", "own:list"]);
    }
    assert!(
        tenant.pipeline(["RANDOMKEY"; 40]).iter().all(|key| key.is_nil() || key.text().starts_with("own:"))
    );
    for request in ["KEYS *", "SCAN 0"] {
        let replies = tenant.pipeline(["MULTI", request, "EXEC"]);
        assert!(!format!("{replies:?}").contains("other"), "{replies:?}");
    }

    tenant.ok("PSUBSCRIBE __key*");
    tenant.ok("PSUBSCRIBE __subkey*");
    login(&site, "app").pipeline(["PUBLISH __subkeyspace@0__:other hset|1:f", "MSET other x own:1 x"]);
    assert_eq!(tenant.reply()[2], "__keyspace@0__:own:1");
    assert_eq!(tenant.reply()[3], "own:1");
    login(&site, "app").ok("PUBLISH __subkeyspace@0__:own:1 hset|1:f");
    assert_eq!(tenant.reply()[2], "__subkeyspace@0__:own:1");
    assert!(tenant.is_silent_for(Duration::from_millis(200)));
}

#[test]
fn denied_commands_are_refused_in_any_spelling() {
    let site = start();
    let denied =
        ["KEYS *", "kEyS *", "client kill type normal", "SCRIPT LOAD return", "DEL own:1 other", "FLUSHALL"];
    assert_forbidden(&site, "careful", &denied);
    assert_forbidden(&site, "app", &["flushall"]);
    let mut careful = login(&site, "careful");
    careful.send_bytes("'ke'\t*\r\n\"k\\x45ys\" *\r\n");
    assert!(careful.reply().is_error() && careful.reply().is_error_with("NOPERM"));
    assert_eq!(careful.pipeline(["CLIENT SETNAME allowed", "GET other"]), ["OK", "theirs"]);
}

#[test]
fn sighup_applies_to_users_who_are_logged_in() {
    let site = start();
    let [mut narrowed, mut removed, mut subscriber] =
        ["app", "reader", "reader"].map(|user| login(&site, user));
    subscriber.ok("SUBSCRIBE news");
    let [mut writing, mut reading] = ["SET other late", "GET own:1"].map(|request| {
        let mut client = login(&site, "app");
        assert_eq!(client.pipeline(["MULTI", request])[1], "QUEUED");
        client
    });
    site.keyway.edit_config_with(|config| drop(config["clients"].as_table_mut().unwrap().remove("user")));
    site.keyway.reload("clients.user = [{ name = 'app', password = 'of-app', read_only = true }]");

    wait_until("the new limit holds", || narrowed.call("SET other x").is_error_with("NOPERM"));
    wait_until("the removed user is out", || {
        !removed.try_call("GET other").is_ok_and(|reply| !reply.is_error())
    });
    assert!(subscriber.replies_until_closed().is_empty());
    assert!(narrowed.call("GET own:1") == "mine");
    assert!(writing.fails("EXEC", "EXECABORT").contains("NOPERM"));
    assert_eq!(reading.call("EXEC"), ["mine"]);
}
