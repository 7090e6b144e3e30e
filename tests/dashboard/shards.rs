//! Watching and changing shards and nodes, on the demo.

use rustix::process::{Pid, kill_process};
use serde_json::{Value, json};

use crate::browser::Browser;
use crate::operator::{SUBMIT, button};
use crate::support::*;
use crate::{heat, traffic};

const FAVOURITES: [&str; 4] = ["config:flags", "feed:trending", "rate:api:checkout", "session:8f3a"];

fn status(demo: &Demo) -> Value {
    serde_json::from_str(&demo.cli(&["status", "--json"]).success()).unwrap()
}

/// How often the colour changes down the map's columns, which only the stripes of a move make many.
fn stripes(page: &mut Browser) -> u64 {
    page.measure(
        "slot-map",
        "pixels.filter((pixel, at) => at >= width && pixel !== pixels[at - width]).length",
    )
}

fn cell(shard: &str, column: &str) -> String {
    format!(".shard[data-key={shard}] [data-label={column:?}]")
}

#[test]
fn an_operator_does_all_work_on_shards_and_nodes_with_its_plan_first() {
    let demo = Demo::start();
    demo.client().pipeline((0..6000).map(|n| cmd!["SET", format!("user:{n}"), "x".repeat(200)]));
    FAVOURITES.iter().for_each(|key| heat(&mut demo.client(), key));
    let _traffic = traffic(demo.client(), &FAVOURITES);
    let page = &mut Browser::open(&demo.admin_url());

    each_shard_has_its_load_and_its_nodes(&demo, page);
    a_key_and_a_slot_are_looked_up(&demo, page);
    a_shard_is_switched_over(&demo, page);
    a_bad_field_is_named_with_its_cause(&demo, page);
    a_held_enter_confirms_nothing(&demo, page);
    a_move_counts_no_copies_and_can_be_cancelled(&demo, page);
    slots_are_moved_and_rebalanced(&demo, page);
    a_removed_shard_shifts_no_colour_and_no_total(&demo, page);
    events_are_sentences(page);
    a_freeze_holds_a_failover_back(&demo, page);
    two_hundred_shards_stay_readable(page);

    assert_eq!(page.problems, [""; 0]);
    let outside: Vec<_> = page.requests.iter().filter(|url| !url.starts_with(&demo.admin_url())).collect();
    assert!(page.requests.len() > 20 && outside.is_empty(), "{outside:?}");
}

fn each_shard_has_its_load_and_its_nodes(demo: &Demo, page: &mut Browser) {
    page.wait_for_text("#verdict", "All 3 shards are serving");
    page.wait_for_text("#shards", &demo.pair("shard c")[1].0);
    page.wait_for_text("#shards", "lag ");
    page.wait_for_text("#hot-keys", "config:flags");
    page.wait_for_text(&cell("a", "Load"), "%");
    page.wait_for_text(&cell("a", "Memory"), "no limit");
    Client::connect(&demo.pair("shard a")[0].0).ok("CONFIG SET maxmemory 64mb");
    page.wait_for_text(&cell("a", "Memory"), "% of 64.0 MiB");
    for figure in ["#rate b", "#latency b"] {
        wait_until(&format!("{figure} has a figure"), || {
            page.text(figure).starts_with(|c| matches!(c, '1'..='9'))
        });
    }
    assert!(stripes(page) < 10);
}

fn a_key_and_a_slot_are_looked_up(demo: &Demo, page: &mut Browser) {
    page.fill("#lookup-key", "foo");
    page.press("Enter", false);
    let master = &demo.pair("shard c")[0].0;
    page.wait_for_text("#lookup-answer", &format!("on shard c, whose master is {master}. Its slot is 12182"));
    page.fill("#lookup-key", r"a+b&\xff");
    page.press("Enter", false);
    page.wait_for_text("#lookup-answer", &format!("Its slot is {}", slot_of(b"a+b&\xff")));
    page.click("#slot-map");
    page.wait_for_text("#lookup-answer", "belongs to shard b");
    page.fill("#lookup-key", "7");
    page.press("Enter", false);
    page.wait_for_text("#lookup-answer", "Slot 7 belongs to shard a");
}

fn a_shard_is_switched_over(demo: &Demo, page: &mut Browser) {
    let [(master, _), (replica, _)] = demo.pair("shard b");
    page.wait_for_text(&cell("b", "Health"), "serving");
    page.begin("switchover", "b", &[]);
    assert_eq!(status(demo)["shards"][1]["master"], master);
    page.confirm(&format!("{replica} becomes the master"));
    page.wait_for_text(".shard[data-key=b] .node", &replica);
    assert_eq!(status(demo)["shards"][1]["master"], replica);
}

fn a_bad_field_is_named_with_its_cause(demo: &Demo, page: &mut Browser) {
    let [(master, _), (replica, _)] = demo.pair("spare");
    page.begin("add-shard", "", &[("name", "d"), ("master", &master)]);
    for (field, wrong, message, right) in [
        ("name", "", "Name: fill this in", "d"),
        ("name", "d/e", "Name: a shard's name is", "d"),
        ("master", "cache", "Master: expected \"host:port\"", &master),
        ("replicas", "a:1, b:0", "Replicas: a port runs from 1 to 65535", &replica),
        ("weight", "1.5", "Weight: expected a whole number, 0 or more", "1"),
        ("weight", "99999999999", "Weight: the number is too large", "1"),
    ] {
        let field = format!("[name={field}]");
        page.fill(&field, &format!(" {wrong}"));
        page.is_refused(message);
        assert!(page.has_focus(&format!("{field}[aria-invalid]")), "{field}");
        page.fill(&field, right);
    }
}

fn a_held_enter_confirms_nothing(demo: &Demo, page: &mut Browser) {
    page.press("Enter", false);
    wait_until("the plan has come", || {
        page.press("Enter", true);
        page.text("#action-plan").contains("will move")
    });
    for (place, is_repeat) in [("#action-plan", false), ("[name=name]", false), (SUBMIT, true)] {
        page.eval(&format!("document.querySelector('{place}').focus()"));
        page.press("Enter", is_repeat);
        assert_eq!(page.text(SUBMIT), "Add the shard", "{place}");
    }
    assert_eq!(status(demo)["shards"].as_array().unwrap().len(), 3);
}

fn a_move_counts_no_copies_and_can_be_cancelled(demo: &Demo, page: &mut Browser) {
    let keys = page.text("#totals b");
    // What is confirmed must be what was planned.
    page.fill("[name=max_keys_per_second]", "40");
    page.plan("will move");
    page.screenshot("plan");
    page.confirm("will move");

    page.wait_for_text("#slot-note", "yet to move");
    assert!(stripes(page) > 100);
    page.wait_for_text("#operations", " left");
    wait_until("copies have arrived", || {
        page.text(&cell("d", "Keys")).parse().is_ok_and(|keys: u32| keys > 60)
    });
    assert_eq!(page.text("#totals b"), keys);
    page.screenshot("move");
    page.begin("cancel", "", &[]);
    page.confirm("stay moved");
    page.wait_for_text("#outcomes", "cancelled");
    assert_eq!(status(demo)["operations"][1]["state"], "cancelled");
}

fn slots_are_moved_and_rebalanced(demo: &Demo, page: &mut Browser) {
    page.begin("move-slots", "", &[("slots", "999-0")]);
    page.is_refused("Slots: the range 999-0 ends before it starts");
    page.fill("[name=slots]", "0 - 998, 999");
    page.choose("[name=to]", "b");
    page.carry_out("will move", "move 1000 slots to shard b");
    assert_eq!(status(demo)["shards"][1]["slots"][0], json!([0, 999]));
    page.wait_for_text("#lookup-answer", "Slot 7 belongs to shard b");

    page.begin("rebalance", "", &[("weights", "a=2")]);
    page.carry_out("will move", "rebalance by weight");
    page.wait_for_text(&cell("a", "Slots"), "8,192");
    assert!(stripes(page) < 20);
}

fn a_removed_shard_shifts_no_colour_and_no_total(demo: &Demo, page: &mut Browser) {
    let colour = "document.querySelector('.shard[data-key=c] .swatch').style.cssText";
    let before = page.eval(colour);
    page.begin("remove-shard", "b", &[]);
    page.carry_out("will move", "remove shard b");
    assert_eq!(status(demo)["shards"].as_array().unwrap().len(), 2);
    page.reload();
    page.wait_for_text("#verdict", "All 2 shards are serving");
    assert_eq!(page.eval(colour), before);
    assert_eq!(page.text("#totals > :last-child b"), "1");
}

fn events_are_sentences(page: &mut Browser) {
    let events = page.text("#events");
    for sentence in [
        "127.0.0.1 asked to move slots 0-998, 999 to shard b.",
        "127.0.0.1 asked to rebalance by weight, with the weights a=2.",
        ", at up to 40 keys a second.",
    ] {
        assert!(events.contains(sentence), "{events}");
    }
    assert!(!events.contains(['{', '}']) && !events.contains("/api/"), "{events}");
}

fn a_freeze_holds_a_failover_back(demo: &Demo, page: &mut Browser) {
    page.begin("freeze", "", &[]);
    page.confirm("stays down");
    page.wait_for_text("#verdict", "Frozen");
    let [(master, pid), _] = demo.pair("shard a");
    kill_process(Pid::from_raw(pid).unwrap(), Signal::KILL).unwrap();
    page.wait_for_text("#verdict", "Shard a is down");
    assert_eq!(page.text(&cell("a", "Keys")), "–");
    page.wait_for_text("#totals", "without 1 shard");

    page.begin("unfreeze", "", &[]);
    page.confirm("may fail over at once: a");
    page.wait_for_text("#verdict", &format!("Shard a, replica {master}"));
    page.wait_for_text("#events", "is the master now");
    page.look_like(1280, 1000, "light");
    page.screenshot("failover");
}

/// The page's own answers are multiplied, since 200 servers would be too many for a test.
fn two_hundred_shards_stay_readable(page: &mut Browser) {
    page.eval(
        "{
            const real = fetch, each = (make) => Array.from({length: 200}, (_, n) => make(`shard-${n}`, n));
            const grow = {
                topology: (it) => ({...it, shards: each((name, n) => (
                    {...it.shards[0], name, replicas: [], slots: [[n * 82, Math.min(16383, n * 82 + 81)]]}))}),
                nodes: ([it]) => each((shard, n) => ({...it, shard, load: n == 77 ? 0.95 : 0.1,
                    healthy: n != 150, up: n != 150, problem: n == 150 ? 'refuses connections' : null})),
            };
            window.fetch = async (path, options) => {
                const answer = await real(path, options), change = grow[path.split('/').at(-1)];
                return change ? Response.json(change(await answer.json())) : answer;
            };
        }",
    );
    page.wait_for_text("#verdict", "Shard shard-150 is down");
    page.wait_for_text("#shard-overview", "highest: shard-77, 95%");
    let rows = "document.querySelectorAll('.shard').length";
    assert_eq!(page.eval(rows), 10);
    assert_eq!(page.text(".shard .opener").trim(), "shard-150");
    assert_eq!(page.eval("document.querySelectorAll('.shard')[1].dataset.key"), "shard-77");
    page.assert_fits();
    page.screenshot("many");
    page.click("#shard-filter");
    page.choose("#shard-order", "load");
    page.wait_for_text(".shard .opener", "shard-77");
    page.click(&button("toggle-all-shards", ""));
    assert_eq!(page.eval(rows), 200);
    page.fill("#shard-filter", "shard-199");
    assert_eq!(page.eval(rows), 1);
}
