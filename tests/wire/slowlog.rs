//! `SLOWLOG` names the request that kept a node busy, and keeps those behind it apart.

use crate::support::*;

#[test]
fn one_slow_script_is_not_buried_by_the_requests_that_waited_for_it() {
    let site = Deployment::start(1, 0, "workers = 2\nclients.slower_than = '200ms'");
    let (mut culprit, mut reader) = (site.client(), site.client());
    let mut victims: Vec<_> = (0..4).map(|_| site.client()).collect();
    let spin = |millis| ["EVAL", SLOW_SCRIPT, "1", "k", millis];
    victims.iter_mut().for_each(|victim| drop(victim.ok(spin("0"))));
    culprit.pipeline([&["CLIENT", "SETNAME", "sloth"][..], &spin("0")]);

    for is_queued in [false, true] {
        reader.ok("SLOWLOG RESET");
        // The pause lines all of them up, so the victims cannot come too late.
        site.shard("a").master.call("CLIENT PAUSE 100 ALL");
        let requests = [&["MULTI"][..], &spin("500"), &["EXEC"]];
        let sent = culprit.send_all(if is_queued { &requests[..] } else { &requests[1..2] }.iter().copied());
        for victim in &mut victims {
            victim.send_all([&spin("0")[..], &["MULTI"], &["INCR", "k"], &["EXEC"]]);
            victim.send_all(["GET k"; 100]);
        }
        victims.iter_mut().for_each(|victim| drop(victim.replies(104)));
        culprit.replies(sent);

        let entries = reader.call("SLOWLOG GET");
        let entry = entries.items().iter().find(|entry| entry[5] == "sloth").expect("no entry");
        assert_eq!((entry[3][0].text(), entry[3][4].text()), ("EVAL".to_owned(), "500".to_owned()));
        assert!(entry[2].int() >= 490_000, "{entry:?}");
        assert_eq!(entry[4], culprit.socket().local_addr().unwrap().as_socket().unwrap().to_string());
        assert!(entries.items().len() <= 5, "{entries:?}");
        let waited = reader.call("SLOWLOG VICTIMS -1");
        assert!(waited.items().iter().any(|victim| victim[6] == entry[0].int()), "{waited:?}");
    }
}

#[test]
fn a_request_across_shards_stands_for_those_that_waited_for_its_locks() {
    let site = crate::three_shards("clients.slower_than = '200ms'");
    let (mut culprit, mut reader) = (site.client(), site.client());
    culprit.ok("MSET a:3 1 b:3 2");
    site.shard("b").master.call("CLIENT PAUSE 1000 WRITE");
    culprit.send("RENAME a:3 b:3");
    crate::wait_for_blocked(&site.shard("b").master, 1);
    let mut victims = ["GET a:3", "STRLEN a:3", "TYPE a:3"].map(|request| (site.client(), request));
    victims.iter_mut().for_each(|(victim, request)| victim.send(*request));
    victims.iter_mut().for_each(|(victim, _)| drop(victim.reply()));
    assert_eq!(culprit.reply(), "OK");

    let entries = reader.call("SLOWLOG GET");
    let names: Vec<_> = entries.items().iter().map(|entry| entry[3][0].text()).collect();
    assert_eq!(names.into_iter().filter(|name| name != "MSET").collect::<Vec<_>>(), ["RENAME"]);
}

#[test]
fn config_set_changes_what_is_logged_until_the_setting_is_forgotten() {
    let site = Deployment::start(2, 0, "clients = { slower_than = '1h', allow_config_set = true }");
    let mut client = site.client();
    let logged = |client: &mut Client| {
        client.pipeline(["SLOWLOG RESET", "SET a 1", "MGET a b c", "PING", "GET a"]);
        client.call("SLOWLOG GET").items().iter().map(|entry| entry[3][0].text()).collect::<Vec<_>>()
    };
    assert!(logged(&mut client).is_empty());
    client.ok("CONFIG SET slowlog-log-slower-than 0");
    assert_eq!(crate::sorted(logged(&mut client)), ["GET", "MGET", "PING", "SET", "SLOWLOG"]);
    client.ok("CONFIG SET slowlog-max-len 2");
    assert_eq!(logged(&mut client).len(), 2);

    wait_until("it is stored", || site.keyway.get("/node-settings")["slowlog-max-len"] == "2");
    site.keyway.restart();
    let mut client = site.client();
    assert_eq!(logged(&mut client).len(), 2);
    site.keyway.delete("/node-settings/slowlog-log-slower-than").ok();
    wait_until("the config holds again", || logged(&mut client).is_empty());
    client.ok("CONFIG SET slowlog-log-slower-than -1");
    assert!(logged(&mut client).is_empty());
}
