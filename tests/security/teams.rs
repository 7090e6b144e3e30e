//! A second team: its channels, its rate, its connections, and what its cache hears.

use std::time::{Duration, Instant};

use crate::support::*;

/// The user `team` has `limits`.
fn start(limits: &str) -> Deployment {
    Deployment::start(1, 0, &users(limits))
}

fn users(limits: &str) -> String {
    format!(
        "clients.user = [{{ name = 'app', password = 'of-app' }}, {{ name = 'team', password = 'of-team', {limits} }}]"
    )
}

fn reload(site: &Deployment, limits: &str) {
    site.keyway.edit_config_with(|config| drop(config["clients"].as_table_mut().unwrap().remove("user")));
    site.keyway.reload(users(limits));
}

fn login(site: &Deployment, user: &str) -> Client {
    let mut client = site.client();
    client.ok(format!("AUTH {user} of-{user}"));
    client
}

fn metric(site: &Deployment, name: &str) -> f64 {
    site.keyway.metric(&format!("keyway_user_{name}"), &[("user", "team")])
}

#[test]
fn a_user_with_channels_reaches_no_others() {
    let site = start("channels = ['team:*', 'news']");
    let (mut app, mut team, mut listener) = (login(&site, "app"), login(&site, "team"), login(&site, "team"));
    let mut others = login(&site, "app");
    others.ok("SUBSCRIBE results");
    for request in
        ["SUBSCRIBE team:1 results", "SSUBSCRIBE results", "PSUBSCRIBE *", "PSUBSCRIBE t*", "SLOWLOG GET"]
    {
        team.fails(request, "NOPERM");
    }
    for request in ["PUBLISH results x", "SPUBLISH results x"] {
        team.fails(request, "NOPERM No permissions to access a channel");
        assert!(team.pipeline(["MULTI", request, "EXEC"])[2].is_error_with("EXECABORT"));
    }
    assert!(team.call("EVAL \"return redis.call('PUBLISH', ARGV[1], 'x')\" 0 results").is_error());
    app.ok("PUBLISH results first");
    assert_eq!(others.reply()[2], "first");

    listener.ok("PSUBSCRIBE team:*");
    listener.ok("SUBSCRIBE news");
    assert_eq!(team.call("PUBLISH team:1 ours"), 1);
    assert_eq!(listener.reply()[3], "ours");
    assert_eq!(team.call("PUBSUB CHANNELS"), ["news"]);
    assert_eq!(team.call("PUBSUB NUMSUB results")[1], 0);
    assert_eq!(team.call(["EVAL", "return redis.call('PUBSUB', 'CHANNELS')", "0"]), ["news"]);
    team.fails(["EVAL", "return redis.call('SWAPDB', 0, 1)", "0"], "does not serve");

    let mut staying = login(&site, "team");
    staying.ok("SUBSCRIBE team:2");
    reload(&site, "channels = ['team:*']");
    assert!(listener.replies_until_closed().is_empty());
    app.ok("PUBLISH team:2 still");
    assert_eq!(staying.reply()[2], "still");
}

#[test]
fn a_user_over_its_rate_waits_without_errors_while_others_are_served() {
    let site = start("max_requests_per_second = 200");
    let (mut clients, mut app) = ([(); 2].map(|()| login(&site, "team")), login(&site, "app"));
    // A second's worth goes at once, and the other 100 take half a second, on whichever worker.
    let began = Instant::now();
    clients[0].send_all(["INCR count"; 150]);
    clients[1].send_all([&["MULTI"][..], &["INCR count"; 148], &["EXEC"]].concat());
    assert!(!clients.iter_mut().flat_map(|client| client.replies(150)).any(|reply| reply.is_error()));
    assert!(began.elapsed() >= Duration::from_millis(490), "{:?}", began.elapsed());
    assert_eq!(app.call("GET count"), "298");

    // At this rate they would take longer than any timeout of the test.
    reload(&site, "max_requests_per_second = 1");
    wait_until("the new rate holds", || metric(&site, "max_requests_per_second") == 1.0);
    let throttled = metric(&site, "throttled_requests_total");
    clients[0].send_all(["INCR slow"; 200]);
    wait_until("a request waits", || metric(&site, "throttled_requests_total") > throttled);
    assert!(app.pipeline(["GET count"; 500]).iter().all(|reply| *reply == "298"));
    reload(&site, "read_only = false");
    assert_eq!(clients[0].replies(200)[199], 200);
}

#[test]
fn the_calls_of_a_script_in_keyway_count_toward_its_users_rate() {
    let site = start("keys = ['team:*'], max_requests_per_second = 100");
    let mut team = login(&site, "team");
    let began = Instant::now();
    team.ok(["EVAL", "for _ = 1, 150 do redis.call('INCR', 'team:count') end", "0"]);
    assert_eq!(team.call("GET team:count"), "150");
    assert!(began.elapsed() >= Duration::from_millis(490), "{:?}", began.elapsed());
}

#[test]
fn a_user_has_no_more_connections_than_its_max_clients() {
    let site = start("max_clients = 2");
    let [mut first, second] = [(); 2].map(|()| login(&site, "team"));
    first.ok("AUTH team of-team");
    let mut third = site.client();
    third.fails("AUTH team of-team", "max number of clients reached");
    third.fails("HELLO 3 AUTH team of-team", "max_clients = 2");
    third.fails("GET key", "NOAUTH");
    third.fails("AUTH team wrong", "WRONGPASS");
    assert_eq!([metric(&site, "clients"), metric(&site, "refused_logins_total")], [2.0, 2.0]);

    first.ok("AUTH app of-app");
    third.ok("AUTH team of-team");
    third.ok("RESET");
    first.ok("AUTH team of-team");
    drop(second);
    wait_until("the seat is free", || third.call("AUTH team of-team") == "OK");

    reload(&site, "max_clients = 3");
    let mut fourth = site.client();
    wait_until("there is another seat", || fourth.call("AUTH team of-team") == "OK");
    site.client().fails("AUTH team of-team", "max_clients = 3");
}

#[test]
fn a_user_with_keys_hears_of_no_other_key_and_redirects_to_no_other_user() {
    let site = start("keys = ['team:*']");
    let [mut team, mut app] = ["team", "app"].map(|user| login(&site, user).resp3());
    team.ok("CLIENT TRACKING ON BCAST");
    app.ok("MSET secret 1 team:1 1");
    assert_eq!(team.reply()[1], ["team:1"]);

    let (app_id, team_id) = (app.call("CLIENT ID").int(), team.call("CLIENT ID").int());
    team.ok(cmd!["CLIENT", "TRACKING", "ON", "BCAST", "REDIRECT", app_id]);
    app.ok("SET team:1 2");
    assert_eq!(team.reply()[0], "tracking-redir-broken");
    team.ok("CLIENT TRACKING OFF");
    app.ok(cmd!["CLIENT", "TRACKING", "ON", "BCAST", "REDIRECT", team_id]);
    assert_eq!(app.call("MSET secret 2 team:2 2"), "OK");
    assert_eq!(team.reply()[1], ["team:2"]);
}
