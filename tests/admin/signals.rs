use std::fs;

use serde_json::json;

use crate::support::*;
use crate::wait_for_event;

#[test]
fn sighup_puts_new_secrets_and_a_new_log_level_in_force() {
    let site = Deployment::start(1, 0, "log.level = 'error'\nadmin.token = 'old'\nclients.password = 'old'");
    site.keyway.reload("log.level = 'info'\nadmin.token = 'new'\nclients.password = 'new'");
    site.keyway.wait_for_log("reloaded");
    assert!(!site.keyway.log().contains("serving"));
    let old_token = [("Authorization", "Bearer old")];
    assert_eq!(
        http(&site.keyway.admin_address(), "GET", "/api/v1/nodes", &old_token, "").unwrap().status,
        401
    );
    site.keyway.get("/nodes");
    wait_until("the new password works", || site.client().call("AUTH new") == "OK");
    site.client().fails("AUTH old", "WRONGPASS");
}

#[test]
fn a_bad_file_leaves_the_running_config() {
    let site = Deployment::start(1, 0, "clients.password = 'old'");
    site.keyway.reload("clients.password = 'new'\nfailover.down_aftr = '1s'");
    assert!(wait_for_event(&site.keyway, "reload", "the running config stays").contains("down_after"));
    fs::remove_file(site.keyway.config_path()).unwrap();
    site.keyway.signal(Signal::HUP);
    wait_for_event(&site.keyway, "reload", "cannot read");
    assert_eq!(site.client().call("AUTH old"), "OK");
}

#[test]
fn a_reload_names_the_settings_that_need_a_restart() {
    let (site, elsewhere) = (Deployment::start(1, 0, ""), Port::reserve());
    let address = site.keyway.address();
    site.keyway.reload(format!("workers = 3\nlisten = {:?}\nstate.file = 'other.json'", elsewhere.address()));
    assert!(wait_for_event(&site.keyway, "reload", "needs a restart").contains("listen, workers, [state]"));
    assert_eq!(Client::connect(&address).call("PING"), "PONG");
}

#[test]
fn sigterm_turns_unready_answers_what_was_received_and_exits_with_0() {
    let site = Deployment::start(1, 0, "drain = '60s'\nfailover.down_after = '60s'\nbackend.timeout = '60s'");
    let (mut busy, mut idle, master) = (site.client(), site.client(), &site.shard("a").master);
    idle.ok("PING");
    busy.ok("SET n 1");
    master.call("CLIENT PAUSE 60000 WRITE");
    busy.send("INCR n");
    wait_until("the write has reached the node", || master.info("blocked_clients") != "0");

    site.keyway.signal(Signal::TERM);
    let status = |path| http(&site.keyway.admin_address(), "GET", path, &[], "").unwrap().status;
    wait_until("it is not ready", || status("/readyz") == 503);
    assert_eq!(status("/healthz"), 200);
    assert!(idle.replies_until_closed().is_empty());
    wait_until("it accepts no more", || Client::try_connect(&site.keyway.address()).is_err());

    master.call("CLIENT UNPAUSE");
    assert_eq!(busy.replies_until_closed(), [2]);
    assert_eq!(site.keyway.wait_for_exit().code(), Some(0));
}

#[test]
fn a_client_that_waits_for_ever_holds_up_the_exit_no_longer_than_drain() {
    let site = Deployment::start(1, 0, "drain = '300ms'");
    let mut blocked = site.client();
    blocked.send("BLPOP queue 0");
    wait_until("it is blocked", || site.shard("a").master.info("blocked_clients") == "1");
    site.keyway.signal(Signal::INT);
    assert_eq!(site.keyway.wait_for_exit().code(), Some(0));
}

#[test]
fn a_clean_exit_leaves_no_sockets_behind() {
    let node = Node::start();
    let keyway = Keyway::builder().shard("a", &node, &[]).config("listen = 'unix:clients.sock'").start();
    let sockets = || {
        let names = fs::read_dir(keyway.dir()).unwrap().map(|entry| entry.unwrap().path());
        names.filter(|path| path.extension().is_some_and(|extension| extension == "sock")).count()
    };
    assert_eq!(sockets(), 2);
    assert!(keyway.stop().success());
    assert_eq!(sockets(), 0);
}

#[test]
fn a_low_soft_limit_on_open_files_is_raised() {
    let node = Node::start();
    let limited = ["sh", "-c", r#"ulimit -Sn 64; exec "$0" "$@""#];
    let keyway = Keyway::builder().shard("a", &node, &[]).wrapped_in(&limited).start();
    let mut clients: Vec<_> = (0..100).map(|_| keyway.client()).collect();
    assert!(clients.iter_mut().all(|client| client.call("PING") == "PONG"));
    keyway.post("/freeze", json!({})).ok();
}
