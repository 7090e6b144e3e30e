//! Pins, advice and audits, where requests across shards are refused.

use serde_json::json;

use crate::browser::Browser;
use crate::operator::SUBMIT;
use crate::support::*;

const QUEUE: &str = "LMOVE jobs:waiting jobs:active LEFT RIGHT";

#[test]
fn an_operator_does_all_work_on_pins_with_force_only_where_a_refusal_names_it() {
    let (site, spare) = (Deployment::start(1, 0, REFUSE), Node::start());
    site.client().pipeline((0..300).map(|n| cmd!["SET", format!("user:{n}"), n]));
    site.client().pipeline(["RPUSH jobs:waiting 1 2 3", QUEUE]);
    let page = &mut Browser::open(&site.keyway.admin_url());
    page.wait_for_text("#verdict", "The shard is serving");

    a_second_shard_needs_force(&site, &spare, page);
    rising_refusals_are_shown(&site, page);
    advice_is_run_and_applied(&site, page);
    a_pin_is_added_and_moved(&site, page);
    removing_a_pin_that_requests_rely_on_needs_force(&site, page);
    a_plan_is_withdrawn_when_its_grounds_change(&site, page);
    an_audit_names_a_misplaced_key(&site, &spare, page);
    the_rules_of_placement_are_changed(&site, page);
    assert_eq!(page.problems, [""; 0]);
}

fn a_second_shard_needs_force(site: &Deployment, spare: &Node, page: &mut Browser) {
    page.begin("add-shard", "", &[("name", "b"), ("master", &spare.address())]);
    assert_eq!(page.text("#action-force-field"), "");
    page.is_refused("would break requests");
    page.click("#action-force");
    page.carry_out("will move", "add shard b");
    assert_eq!(site.keyway.shard("b")["master"], spare.address());
    page.wait_for_text("#events", "with force");
}

fn rising_refusals_are_shown(site: &Deployment, page: &mut Browser) {
    site.client().pipeline([QUEUE; 100]);
    page.wait_for_text("#verdict", "Refusals are rising: 100 requests refused");
    page.wait_for_text("#verdict", "keyway pin add");
}

fn advice_is_run_and_applied(site: &Deployment, page: &mut Browser) {
    page.begin("advise", "", &[("seconds", "1")]);
    page.confirm("Nothing is changed");
    page.wait_for_text("#advice", "jobs:");
    page.screenshot("advice");
    page.begin("add-advised-pin", "", &[]);
    page.plan("is added");
    page.click("#action-close");
    site.keyway.operate("/pins", json!({"name": "later", "keys": ["later:*"]}));
    page.wait_for_text("#advice", "A pin was added since");
    assert_eq!(page.text("[data-action=apply-advice]"), "");
    site.keyway.finish(&site.keyway.delete("/pins/later").ok());
    page.begin("apply-advice", "", &[]);
    page.carry_out("is added", "pin");
    page.wait_for_text("#advice", "The advised pins are in force");
    site.client().ok(QUEUE);
}

fn a_pin_is_added_and_moved(site: &Deployment, page: &mut Browser) {
    let fields = [("name", "all/users"), ("keys", "user:* cart:*"), ("except", "user:1"), ("db", "0")];
    page.begin("add-pin", "", &fields);
    page.carry_out("The pin all/users is added", "all/users");
    page.wait_for_text("#pins", "user:*, cart:* in database 0, except user:1");
    assert_eq!(site.keyway.get("/pins").as_array().unwrap().len(), 2);

    let before = site.keyway.locate("user:2");
    page.begin("move-pin", "all/users", &[]);
    page.carry_out("will move", "move ");
    assert_ne!(site.keyway.locate("user:2"), before);
}

fn removing_a_pin_that_requests_rely_on_needs_force(site: &Deployment, page: &mut Browser) {
    let pins = site.keyway.get("/pins");
    let name =
        pins.as_array().unwrap().iter().find(|pin| pin["name"] != "all/users").unwrap()["name"].clone();
    page.begin("remove-pin", name.as_str().unwrap(), &[]);
    page.plan("drops the pin");
    assert_eq!(page.eval("document.getElementById('action-submit').ariaDisabled"), "true");
    page.screenshot("force");
    page.click("#action-force");
    page.confirm("jobs:");
    wait_until("one pin is left", || page.eval("document.querySelectorAll('#pins li').length") == 1);
    wait_until("the operation has ended", || page.text("#operations").is_empty());
}

fn a_plan_is_withdrawn_when_its_grounds_change(site: &Deployment, page: &mut Browser) {
    page.begin("rebalance", "", &[]);
    page.plan("move");
    site.keyway.operate("/moves", json!({"slots": [[0, 9], [16380, 16383]], "to": "b"}));
    page.wait_for_text("#action-error", "have changed since this was planned");
    assert_eq!(page.text(SUBMIT), "Show the plan");
    page.click("#action-close");
}

fn an_audit_names_a_misplaced_key(site: &Deployment, spare: &Node, page: &mut Browser) {
    let stray = site.keyway.key_on("a", "stray");
    spare.call(cmd!["SET", stray, 1]);
    page.begin("audit", "", &[]);
    page.confirm("Nothing is changed");
    page.wait_for_text("#audit", "1 misplaced key among");
    page.wait_for_text("#audit", &stray);
    spare.call(cmd!["DEL", stray]);
}

fn the_rules_of_placement_are_changed(site: &Deployment, page: &mut Browser) {
    page.wait_for_text("#cross-shard", "refused");
    page.begin("cross-shard", "", &[]);
    page.carry_out("move", "atomic");
    page.wait_for_text("#cross-shard", "served");

    page.begin("placement", "", &[]);
    page.choose("[name=algorithm]", "ketama");
    page.carry_out("move", "change the placement");
    assert_eq!(site.keyway.get("/topology")["placement"]["algorithm"], "ketama");
    assert_eq!([page.text("#slots"), page.text("#move-slots")], ["", ""]);
}
