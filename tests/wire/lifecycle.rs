//! Listeners, and stopping without dropping what was received.

use crate::support::*;
use crate::{A_MOMENT, three_shards, wait_for_blocked};

#[test]
fn every_listener_serves_and_a_unix_socket_is_reused_after_a_crash() {
    let (dir, ports) = (scratch_dir(), [Port::reserve(), Port::reserve()]);
    let addresses =
        [ports[0].address(), ports[1].address(), format!("unix:{}/keyway.sock", dir.path().display())];
    let site = three_shards(&format!("listen = {addresses:?}"));
    for round in 0..2 {
        for (index, address) in (1..).zip(&addresses) {
            let mut client = Client::connect(address);
            assert_eq!(client.pipeline(["INCR a:3", "INCR c:3"]), [round * 3 + index; 2]);
            assert!(client.call("CLIENT INFO").text().starts_with("id="));
        }
        site.keyway.restart();
    }
}

#[test]
fn sigterm_answers_what_was_received_and_then_exits_cleanly() {
    let site = three_shards("drain = '50s'\nbackend.timeout = '50s'\nfailover.down_after = '50s'");
    let [mut busy, mut idle, mut subscriber] = [(); 3].map(|()| site.client());
    idle.ok("PING");
    subscriber.ok("SUBSCRIBE news");
    site.shard("b").master.freeze();
    busy.send_all(["INCR a:3", "INCR b:3", "INCR c:3", "INCR b:3"]);
    assert_eq!(busy.reply(), 1);

    site.keyway.signal(Signal::TERM);
    let readiness = || http(&site.keyway.admin_address(), "GET", "/readyz", &[], "").unwrap().status;
    wait_until("it is no longer ready", || readiness() == 503);
    wait_until("it stops accepting", || Client::try_connect(&site.keyway.address()).is_err());
    assert!(idle.replies_until_closed().is_empty());
    assert!(subscriber.replies_until_closed().is_empty());
    assert!(busy.is_silent_for(A_MOMENT));

    site.shard("b").master.thaw();
    assert_eq!(busy.replies_until_closed(), [1, 1, 2]);
    drop((busy, idle, subscriber));
    assert!(site.keyway.wait_for_exit().success());
}

#[test]
fn sigterm_lets_a_request_or_a_transaction_that_has_begun_finish() {
    let site = Deployment::start(1, 0, "drain = '50s'");
    let [mut halfway, mut queuing, mut idle] = [(); 3].map(|()| site.client());
    let request = "SET k value".encode();
    halfway.send_bytes([&"PING".encode(), &request[..20]].concat());
    assert_eq!(halfway.reply(), "PONG");
    assert_eq!(queuing.pipeline(["MULTI", "INCR n"]), ["OK", "QUEUED"]);
    idle.ok("PING");

    site.keyway.signal(Signal::TERM);
    assert!(idle.replies_until_closed().is_empty());
    halfway.send_bytes(&request[20..]);
    assert_eq!(halfway.replies_until_closed(), ["OK"]);
    assert_eq!(queuing.call("EXEC"), [1]);
    drop((halfway, queuing, idle));
    assert!(site.keyway.wait_for_exit().success());
}

#[test]
fn sigterm_ends_within_drain_whatever_clients_do() {
    let site = Deployment::start(1, 0, "drain = '500ms'");
    let [mut blocked, mut halfway, mut deaf] = [(); 3].map(|()| site.client());
    deaf.ok("SETRANGE big 30000000 x");
    deaf.send("GET big");
    halfway.send_bytes("*2\r\n$3\r\nGET");
    blocked.send("BLPOP list 0");
    wait_for_blocked(&site.shards[0].master, 1);
    assert!(site.keyway.stop().success());
}

#[test]
fn no_acknowledged_write_is_lost_or_answered_with_an_error_around_a_stop() {
    let site = three_shards("");
    let writers = Writers::start(&site.keyway.address(), 4);
    writers.wait_for_more(40);
    assert!(site.keyway.stop().success());
    site.keyway.restart();
    writers.wait_for_more(40);
    let audit = writers.audit(&mut site.client());
    audit.assert_nothing_lost();
    assert_eq!(audit.errors, [""; 0]);
}
