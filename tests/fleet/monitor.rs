//! `keyway monitor` follows every proxy of a fleet.

use serde_json::Value;

use crate::fleet::*;
use crate::support::*;

fn monitor(keyway: &Keyway, options: &str) -> Process {
    let mut command = keyway_command();
    command.arg("monitor").args(options.split(' ')).env("KEYWAY_ADMIN", keyway.admin_url());
    let process = Process::start(command);
    wait_until("it watches both proxies", || process.log().matches("watching proxy").count() == 2);
    process
}

#[test]
fn keyway_monitor_shows_the_matching_requests_of_every_proxy_with_their_clients() {
    let node = Node::start();
    let users = "[clients]\nallow_anonymous = true\nuser = [{ name = 'app', password = 'hush' }]";
    let fleet = Fleet::start(2, Keyway::builder().shard("a", &node, &[]).config(users));
    let [near, far] = fleet.by_rank().map(|member| &member.keyway);
    let (by_key, by_user) = (monitor(near, "--key cart:* --json"), monitor(near, "--user app --command set"));

    let (mut anonymous, mut app) = (near.client(), far.client());
    anonymous.pipeline(["SET other cart:1", "MSET other 1 cart:1 2"]);
    app.pipeline(["HELLO 2 AUTH app hush SETNAME shop", "GET other", "SET cart:2 \u{1b}[2J"]);
    let requests =
        || by_key.log().lines().filter_map(|line| serde_json::from_str(line).ok()).collect::<Vec<Value>>();
    wait_until("both are shown", || requests().len() == 2);
    let address = app.socket().local_addr().unwrap().as_socket().unwrap().to_string();
    let set = requests().into_iter().find(|request| request["args"][0] == "SET").unwrap();
    assert_eq!([&set["client"], &set["user"], &set["name"]], [&address, "app", "shop"]);
    by_user.wait_for_log(&format!(r#" user=app name=shop [0 {address}] "SET" "cart:2" "\x1b[2J""#));
    assert_eq!(by_user.log().lines().count(), 3);

    // Its key is not declared, so only the script's call names it.
    wait_until("a script's call is shown", || {
        app.ok(["EVAL", "return redis.call('DEL', 'cart:3')", "0"]);
        requests().iter().any(|request| request["script"] == true && request["client"] == address.as_str())
    });

    far.restart();
    by_user.wait_for_log("lost proxy");
    wait_until("it watches the new process", || by_user.log().matches("watching proxy").count() == 3);
    far.client().pipeline(["AUTH app hush", "SET again 1"]);
    by_user.wait_for_log(r#""SET" "again""#);

    assert!(near.cli(&["monitor", "--command", "sett"]).stderr.contains("no command \"sett\""));
    assert!(near.stop().success());
    assert_eq!(by_user.wait_for_exit().code(), Some(1));
}
