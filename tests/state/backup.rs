use std::fs;

use serde_json::{Value, json};

use crate::support::*;
use crate::{assert_filled, assert_mentions, epoch, fences, fill, move_some_slots, refusal};

fn export(keyway: &Keyway) -> String {
    keyway.cli(&["topology", "export"]).success()
}

#[test]
fn the_latest_export_is_imported_and_an_outdated_one_refused() {
    let site = Deployment::start(2, 0, "");
    fill(&site.keyway);
    let old = site.keyway.get("/topology");
    move_some_slots(&site.keyway);
    let (latest, path) = (site.keyway.get("/topology"), site.keyway.dir().join("topology.json"));
    fs::write(&path, export(&site.keyway)).unwrap();
    site.keyway.cli(&["topology", "import", path.to_str().unwrap()]).success();

    let refused = site.keyway.put("/topology", old);
    assert_eq!(refused.status, 409);
    assert_mentions(&refused.body, &["outdated"]);
    assert_eq!(site.keyway.get("/topology"), latest);
    assert_filled(&site.keyway);
}

#[test]
fn a_lost_state_is_restored_from_the_latest_export_only() {
    let site = Deployment::start(2, 0, "[[pin]]\nname = \"ones\"\nkeys = [\"key:1*\"]");
    fill(&site.keyway);
    let old = export(&site.keyway);
    move_some_slots(&site.keyway);
    let latest = export(&site.keyway);
    wait_until("the fence is raised", || fences(&site.shards[0].master) == [epoch(&site.keyway)]);
    site.keyway.stop();

    let restoring = |export: &str| {
        let path = site.keyway.dir().join("topology.json");
        fs::write(&path, export).unwrap();
        Keyway::builder().shards(&site.shards).arg("--restore").arg(path.to_str().unwrap())
    };
    assert_mentions(&refusal(&restoring(&old).spawn()), &["the export is outdated"]);
    let restored = restoring(&latest).start();
    assert_eq!(export(&restored), latest);
    assert_filled(&restored);
}

#[test]
fn an_export_is_imported_over_a_fresh_state() {
    let site = Deployment::start(2, 0, "");
    fill(&site.keyway);
    move_some_slots(&site.keyway);
    let backup = site.keyway.get("/topology");
    site.keyway.stop();

    let fresh = Keyway::builder().shards(&site.shards[..1]).arg("--reclaim-nodes").start();
    assert_eq!(fresh.put("/topology", backup.clone()).ok()["shards"], backup["shards"]);
    assert_filled(&fresh);
    fresh.restart();
    assert_filled(&fresh);
}

#[test]
fn an_import_that_would_strand_keys_or_is_malformed_changes_nothing() {
    let (site, closed) = (Deployment::start(2, 1, ""), Port::reserve());
    fill(&site.keyway);
    let before = site.keyway.get("/topology");
    let edited = |edits: &[(&str, Value)]| {
        let mut document = before.clone();
        edits.iter().for_each(|(at, value)| *document.pointer_mut(at).unwrap() = value.clone());
        document
    };
    let replica = site.shard("a").replicas[0].address();
    for (document, status, words) in [
        (edited(&[("/shards/0/slots", json!([[0, 99]]))]), 400, "slot 100 has no owner"),
        (edited(&[("/shards/0/slots", json!([[0, 8192]]))]), 400, "two owners"),
        (edited(&[("/shards/1/name", json!("a"))]), 400, "shares its name"),
        (edited(&[("/shards/1/name", json!("<b>"))]), 400, "a shard's name"),
        (edited(&[("/shards/1/master", json!(replica))]), 400, "listed twice"),
        (edited(&[("/shards", json!([]))]), 400, "1 to 512 shards"),
        (edited(&[("/epoch", json!(u64::MAX))]), 400, "out of range"),
        (edited(&[("/format", json!(99))]), 400, "format 99"),
        (edited(&[("/shards/1/master", json!(closed.address()))]), 422, "cannot use"),
        (
            edited(&[("/shards/0/master", json!(replica)), ("/shards/0/replicas", json!([]))]),
            422,
            "is a replica",
        ),
        (edited(&[("/pins", json!([{"name": "all"}]))]), 422, "moves no keys"),
    ] {
        let refused = site.keyway.put("/topology", document);
        assert_eq!(refused.status, status, "{}", refused.body);
        assert_mentions(&refused.body, &[words]);
    }
    assert_eq!(site.keyway.get("/topology"), before);
}
