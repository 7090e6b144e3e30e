//! The page says only what it knows, also on a phone, with the keyboard alone, and while things fail.

use serde_json::json;

use crate::browser::Browser;
use crate::heat;
use crate::operator::{SUBMIT, button};
use crate::support::*;

const LONG: &str = "sessions-eu-west-1";
const MARKUP: &str = "<img src=x onerror=\"document.title='broken'\">";

#[test]
fn the_page_says_only_what_it_knows_on_a_phone_and_while_things_fail() {
    let shards = [("a", 0), ("b", 0), (LONG, 1)];
    let node = Node::builder().config("rename-command MONITOR \"\"");
    let shards = shards.map(|(name, replicas)| Shard::start(name, replicas, &node));
    let site = Deployment::over(
        shards.into(),
        "admin.token = 's3cret'\nfailover = {down_after = '2s', hold = '1s'}",
    );
    site.client().pipeline((0..6000).map(|n| cmd!["SET", n, n]));
    let relay = Relay::to(&site.keyway.admin_address());
    let page = &mut Browser::open(&format!("http://{}", relay.address()));

    the_token_is_asked_for(&site, page);
    hot_keys_stand_out_and_are_text(&site, page);
    an_idle_spell_is_a_gap_in_the_latency(&site, page);
    page.look_like(390, 800, "dark");
    a_replica_is_removed_with_the_keyboard_alone(&site, page);
    a_replica_that_holds_keys_needs_force(&site, page);
    a_cancel_that_comes_too_late_says_so(&site, page);
    a_lost_answer_is_not_called_a_failure(&site, &relay, page);
    a_cancelled_move_says_what_it_waits_for(&site, page);
    a_loss_is_shown_until_it_is_dismissed(&site, page);
    a_master_that_refuses_writes_is_shown_with_the_reason(&site, page);
    a_silent_proxy_is_not_taken_for_a_calm_one(&site, page);

    assert_eq!(page.problems, [""; 0]);
    assert!(page.requests.iter().all(|url| !url.contains("s3cret")));
}

fn the_token_is_asked_for(site: &Deployment, page: &mut Browser) {
    let policy = http(&site.keyway.admin_address(), "GET", "/", &[], "").unwrap();
    assert!(policy.header("content-security-policy").unwrap().starts_with("default-src 'none'"));
    page.fill("#token", "guess");
    page.click("#login button");
    page.wait_for_text("#login-error", "wrong");
    assert_eq!(page.text("main"), "");
    page.fill("#token", "s3cret");
    page.click("#login button");
    page.wait_for_text("#shards-card", "missing the command MONITOR");
}

fn hot_keys_stand_out_and_are_text(site: &Deployment, page: &mut Browser) {
    assert_eq!(page.text("#hot-keys"), "No key stands out.");
    let start = "k".repeat(256);
    let other = if site.keyway.locate(&start) == "a" { "b" } else { "a" };
    let long = site.keyway.key_on(other, &start);
    [MARKUP, "", &long].iter().for_each(|key| heat(&mut site.client(), key));
    site.keyway.post("/freeze", json!({MARKUP: 1}));
    page.wait_for_text("#hot-keys", &format!("{start}… ({} bytes)\t0\t{other}\t", long.len()));
    page.wait_for_text("#hot-keys", "\n\"\"\t0\t");
    page.wait_for_text("#hot-keys", MARKUP);
    page.wait_for_text("#events", MARKUP);
    assert_eq!(page.eval("document.querySelectorAll('main img').length"), 0);
    assert_ne!(page.eval("document.title"), "broken");
}

fn an_idle_spell_is_a_gap_in_the_latency(site: &Deployment, page: &mut Browser) {
    let mut client = site.client();
    for is_busy in [true, false, true] {
        wait_until("the latency follows the traffic", || {
            if is_busy {
                client.call("GET 1");
            }
            (page.text("#latency b") != "–") == is_busy
        });
    }
    // The lines are opaque, and the grid and the shading are not. The top rows hold the scale.
    let runs = "const inked = new Set();
        pixels.forEach((pixel, at) => at >= 13 * width && pixel >>> 24 > 160 && inked.add(at % width));
        [...inked].filter(x => !inked.has(x - 1) && !inked.has(x - 2)).length";
    assert!(page.measure("latency-chart", runs) >= 2);
}

fn a_replica_is_removed_with_the_keyboard_alone(site: &Deployment, page: &mut Browser) {
    page.assert_fits();
    page.screenshot("phone");
    for action in ["switchover", "remove-shard", "add-replica"] {
        let opener = button(action, LONG);
        page.eval(&format!("document.querySelector('{opener}').focus()"));
        page.press("Enter", false);
        if action == "remove-shard" {
            page.press("Enter", false);
            page.wait_for_text("#action-plan", "will move");
            page.screenshot("phone-dialog");
        }
        page.wait_for_text("#action-title", LONG);
        page.assert_fits();
        page.press("Escape", false);
        wait_until("the focus is back", || page.has_focus(&opener));
    }

    let tab_to = |page: &mut Browser, selector: &str| {
        wait_until(&format!("{selector} has the focus"), || {
            page.press("Tab", false);
            page.has_focus(selector)
        });
    };
    page.eval(&format!("document.querySelector('{}').focus()", button("toggle-shard", LONG)));
    tab_to(page, &button("remove-replica", &site.shard(LONG).replicas[0].address()));
    page.press("Enter", false);
    page.wait_for_text("#action-plan", "no healthy replica to fail over to");
    tab_to(page, SUBMIT);
    page.press("Enter", false);
    page.wait_until_done("remove");
    assert_eq!(site.keyway.shard(LONG)["replicas"], json!([]));
    wait_until("the focus stays among the shards", || page.has_focus("#shards-card"));
}

fn a_replica_that_holds_keys_needs_force(site: &Deployment, page: &mut Browser) {
    let spare = Node::start();
    spare.call("SET other data");
    page.begin("add-replica", LONG, &[("address", &spare.address())]);
    page.is_refused("holds 1 keys");
    page.click("#action-force");
    page.confirm("are deleted");
    page.wait_until_done("add");
    assert!(spare.follows(&site.shard(LONG).master));

    // The button before the focused one goes, and the focus must not pass to its neighbour.
    let focused = button("add-replica", LONG);
    page.eval(&format!("document.querySelector('{focused}').focus()"));
    site.keyway.delete(&format!("/shards/{LONG}/replicas/{}", spare.address())).ok();
    wait_until("the replica is gone", || page.text(&button("switchover", LONG)).is_empty());
    assert!(page.has_focus(&focused));
}

fn a_cancel_that_comes_too_late_says_so(site: &Deployment, page: &mut Browser) {
    let target = &mut site.shard("b").master.client();
    target.ok("CLIENT PAUSE 60000 WRITE");
    let operation = site.keyway.post("/moves", json!({"slots": [[0, 199]], "to": "b"})).ok();
    page.begin("cancel", "", &[]);
    target.ok("CLIENT UNPAUSE");
    site.keyway.finish(&operation);
    page.confirm("has ended already");
    page.wait_for_text("#outcomes", "It had ended before the cancel could stop it");
    assert!(page.text("#outcomes .warn").starts_with("done"));
    page.click(&button("dismiss-outcome", &operation["id"].to_string()));
    assert_eq!(page.text("#outcomes .warn"), "");
}

fn a_lost_answer_is_not_called_a_failure(site: &Deployment, relay: &Relay, page: &mut Browser) {
    page.begin("freeze", "", &[]);
    relay.stall(Flow::Replies);
    page.click(SUBMIT);
    wait_until("the change is made", || site.keyway.get("/topology")["frozen"] == true);
    relay.refuse();
    page.wait_for_text("#action-error", "may or may not have been made");
    page.click("#action-close");
    relay.heal();
    page.wait_for_text("#verdict", "Frozen");
    site.keyway.post("/unfreeze", json!({})).ok();
}

fn a_cancelled_move_says_what_it_waits_for(site: &Deployment, page: &mut Browser) {
    let target = &site.shard("b").master;
    let keys = target.call("DBSIZE");
    site.keyway.post("/moves", json!({"slots": [[200, 3999]], "to": "b", "max_keys_per_second": 10})).ok();
    page.begin("cancel", "", &[]);
    wait_until("a key is copied", || target.call("DBSIZE") != keys);
    target.kill();
    page.confirm("stay moved");
    page.wait_for_text("#operations", "shard \"b\"");
    page.wait_for_text("#slot-note", "The move has stopped");
    page.wait_for_text("#operations", "cannot clean up while one of its shards is down");
    page.wait_for_text("#slot-note", "waits for a shard");
    page.assert_fits();
    page.screenshot("waiting");
}

fn a_loss_is_shown_until_it_is_dismissed(site: &Deployment, page: &mut Browser) {
    site.shard("b").master.restart_empty();
    page.wait_for_text("#verdict", "Shard b has lost its data");
    page.reload();
    page.wait_for_text("#verdict", "whatever the shard held is lost");
    page.screenshot("loss");
    page.begin("dismiss-loss", "b", &[]);
    page.confirm("No data is brought back");
    page.wait_for_text("#verdict", "All 3 shards are serving");
}

fn a_master_that_refuses_writes_is_shown_with_the_reason(site: &Deployment, page: &mut Browser) {
    site.shard("a").master.call("CONFIG SET maxmemory 1");
    page.wait_for_text("#verdict", "Shard a refuses writes");
    page.wait_for_text("#verdict", "at its maxmemory");
}

fn a_silent_proxy_is_not_taken_for_a_calm_one(site: &Deployment, page: &mut Browser) {
    site.keyway.kill();
    page.wait_for_text("#verdict", "This proxy does not answer");
    page.wait_for_text("#verdict", "What you see below is from");
    site.keyway.restart();
    page.wait_for_text("#verdict", "Shard a refuses writes");
}
