//! The dashboard in a real browser. Set `KEYWAY_TEST_SCREENSHOTS` to a folder to see what it saw.

#[path = "../support/mod.rs"]
mod support;

mod browser;

use std::sync::Arc;
use std::thread;
use std::time::Duration;

use browser::Browser;
use rustix::process::{Pid, kill_process};
use serde_json::{Value, json};
use support::*;

/// Light traffic with a few favourite keys, until the result is dropped.
fn traffic(mut client: Client, favourites: &'static [&str]) -> Arc<()> {
    let handle = Arc::new(());
    let wanted = Arc::downgrade(&handle);
    thread::spawn(move || {
        let mut random = fastrand::Rng::with_seed(1);
        while wanted.strong_count() > 0 {
            let favourite =
                favourites[random.usize(..favourites.len()).min(random.usize(..favourites.len()))];
            let other = format!("user:{}", random.u32(..6000));
            if [favourite, &other].iter().any(|key| client.try_call(cmd!["GET", key]).is_err()) {
                return;
            }
            thread::sleep(Duration::from_millis(1));
        }
    });
    handle
}

fn status(demo: &Demo) -> Value {
    serde_json::from_str(&demo.cli(&["status", "--json"]).success()).unwrap()
}

/// How often the colour changes down the map's columns, which only the stripes of a move make many.
fn stripes(page: &mut Browser) -> u64 {
    let count = "{
        const pixels = new Uint32Array(
            document.getElementById('slot-map').getContext('2d').getImageData(0, 0, 512, 32).data.buffer);
        pixels.filter((pixel, at) => at >= 512 && pixel !== pixels[at - 512]).length
    }";
    page.eval(count).as_u64().unwrap()
}

#[test]
fn an_operator_grows_switches_and_watches_a_failover_on_the_demo() {
    let demo = Demo::start();
    demo.client().pipeline((0..6000).map(|n| cmd!["SET", format!("user:{n}"), "x".repeat(200)]));
    let _traffic =
        traffic(demo.client(), &["config:flags", "feed:trending", "rate:api:checkout", "session:8f3a"]);
    let mut page = Browser::open(&demo.admin_url());
    page.wait_for_text("#verdict", "All 3 shards are serving");
    page.wait_for_text("#shards", &demo.pair("shard c")[1].0);
    page.wait_for_text("#shards", "lag ");
    page.wait_for_text("#hot-keys", "config:flags");
    wait_until("rate and latency have figures", || {
        ["#rate b", "#latency b"]
            .iter()
            .all(|figure| page.text(figure).starts_with(|c| matches!(c, '1'..='9')))
    });
    assert!(stripes(&mut page) < 10);

    switch_over(&demo, &mut page);
    add_a_shard_and_cancel(&demo, &mut page);
    rebalance(&demo, &mut page);

    let [(master, pid), _] = demo.pair("shard a");
    kill_process(Pid::from_raw(pid).unwrap(), Signal::KILL).unwrap();
    page.wait_for_text("#verdict", &format!("Shard a, replica {master}"));
    page.wait_for_text("#events", "failover");
    page.look_like(1280, 1000, "light");
    page.screenshot("failover");
    page.look_like(390, 1400, "dark");
    assert_eq!(page.eval("document.documentElement.scrollWidth <= innerWidth"), true);
    page.screenshot("phone");

    assert_eq!(page.problems, [""; 0]);
    let outside: Vec<_> = page.requests.iter().filter(|url| !url.starts_with(&demo.admin_url())).collect();
    assert!(page.requests.len() > 20 && outside.is_empty(), "{outside:?}");
}

fn switch_over(demo: &Demo, page: &mut Browser) {
    let [(master, _), (replica, _)] = demo.pair("shard b");
    page.click("[data-action=switchover][data-subject=b]");
    page.wait_for_text("#action-plan", &format!("{replica} becomes the master"));
    assert_eq!(status(demo)["shards"][1]["master"], master);
    page.click("#action-submit");
    page.wait_for_text(".shard:nth-child(2) .node", &replica);
    assert_eq!(status(demo)["shards"][1]["master"], replica);
}

fn add_a_shard_and_cancel(demo: &Demo, page: &mut Browser) {
    let [(master, _), (replica, _)] = demo.pair("spare");
    page.click("[data-action=add-shard]");
    page.fill("[name=name]", "a");
    page.fill("[name=master]", &master);
    page.fill("[name=replicas]", &replica);
    page.click("#action-submit");
    page.wait_for_text("#action-error", "\"a\"");
    page.fill("[name=name]", "d");
    page.click("#action-submit");
    page.wait_for_text("#action-plan", "will move");

    // What is confirmed must be what was planned.
    page.fill("[name=rate]", "40");
    assert_eq!(page.text("#action-submit"), "Show the plan");
    page.click("#action-submit");
    page.wait_for_text("#action-submit", "Add the shard");
    page.screenshot("plan");
    assert_eq!(status(demo)["shards"].as_array().unwrap().len(), 3);
    page.click("#action-submit");

    page.wait_for_text("#slot-note", "yet to move");
    assert!(stripes(page) > 100);
    page.wait_for_text("#operations", " left");
    page.screenshot("move");
    page.click("[data-action=cancel]");
    page.wait_for_text("#action-plan", "stay moved");
    page.click("#action-submit");
    wait_until("the move has ended", || page.text("#operations").is_empty());
    assert_eq!(status(demo)["operations"][1]["state"], "cancelled");
}

fn rebalance(demo: &Demo, page: &mut Browser) {
    demo.cli(&["move", "0-999", "--to", "b"]).success();
    page.click("[data-action=rebalance]");
    page.click("#action-submit");
    page.wait_for_text("#action-plan", "will move");
    page.click("#action-submit");
    wait_until("the rebalance is done", || status(demo)["operations"][3]["state"] == "done");
    wait_until("the stripes are gone", || stripes(page) < 20);
}

#[test]
fn the_page_asks_for_the_token_shows_keys_as_text_and_says_when_it_is_stale() {
    const KEY: &str = "<img src=x onerror=\"document.title='broken'\">";
    let site = Deployment::start(1, 0, "admin.token = 's3cret'");
    let _traffic = traffic(site.client(), &[KEY]);
    site.keyway.post("/freeze", json!({KEY: 1}));
    let policy = http(&site.keyway.admin_address(), "GET", "/", &[], "").unwrap();
    assert!(policy.header("content-security-policy").unwrap().starts_with("default-src 'none'"));

    let mut page = Browser::open(&site.keyway.admin_url());
    page.fill("#token", "guess");
    page.click("#login button");
    page.wait_for_text("#login-error", "wrong");
    assert_eq!(page.text("#shards"), "");
    page.fill("#token", "s3cret");
    page.click("#login button");
    page.wait_for_text("#hot-keys", KEY);
    page.wait_for_text("#events", KEY);
    assert_eq!(
        page.eval("[document.querySelectorAll('main img').length, document.title]"),
        json!([0, "keyway"])
    );

    site.shard("a").master.kill();
    page.wait_for_text("#verdict", "Shard a is down");
    page.screenshot("down");
    site.keyway.kill();
    page.wait_for_text("#verdict", "This proxy does not answer");
    site.keyway.restart();
    page.wait_for_text("#verdict", "Shard a is down");
    assert_eq!(page.problems, [""; 0]);
    assert!(page.requests.iter().all(|url| !url.contains("s3cret")));
}

#[test]
fn a_master_that_refuses_writes_is_shown_with_the_reason_and_its_other_flaws() {
    let node = Node::builder().config("maxmemory 1\nrename-command MONITOR \"\"").start();
    let keyway = Keyway::builder().shard("a", &node, &[]).start();
    let mut page = Browser::open(&keyway.admin_url());
    page.wait_for_text("#verdict", "Shard a refuses writes");
    page.wait_for_text("#verdict", "at its maxmemory");
    page.wait_for_text("#shards", "missing the command MONITOR");
}
