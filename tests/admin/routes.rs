use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
use serde_json::{Value, json};

use crate::support::*;
use crate::{error_of, events};

#[test]
fn the_topology_the_nodes_and_the_proxies_have_their_shapes() {
    let site = Deployment::start(3, 1, "");
    let topology = site.keyway.get("/topology");
    assert!(topology["epoch"].is_u64());
    assert_eq!(topology["placement"]["algorithm"], "slots");
    assert_eq!(topology["pins"], json!([]));
    for (index, slots) in [[0, 5460], [5461, 10922], [10923, 16383]].into_iter().enumerate() {
        let (shown, shard) = (&topology["shards"][index], &site.shards[index]);
        assert_eq!(shown["name"], shard.name);
        assert_eq!(shown["master"], shard.master.address());
        assert_eq!(shown["replicas"], json!([shard.replicas[0].address()]));
        assert_eq!(shown["slots"], json!([slots]));
    }

    wait_until("six nodes are healthy", || {
        let is_healthy = |node: &&Value| node["healthy"] == true && node["used_memory"].as_u64() > Some(0);
        site.keyway.get("/nodes").as_array().unwrap().iter().filter(is_healthy).count() == 6
    });
    let proxy = &site.keyway.get("/proxies")[0];
    assert_eq!((&proxy["admin"], &proxy["leader"]), (&json!(site.keyway.admin_address()), &json!(true)));
    assert!(proxy["id"].is_string() && proxy["epoch"].is_u64());
}

#[test]
fn locate_names_the_shard_that_holds_a_key_of_any_bytes() {
    let site = Deployment::start(3, 0, "[[pin]]\nname = 'rest'\ndb = 1");
    for key in [&b"foo"[..], b"", b"a b+c&db=1", b"\xff\x00\r\n", b"x{foo}y", "ключ".as_bytes()] {
        site.client().ok(cmd!["SET", key, 1]);
        let found = site.keyway.get(&format!("/locate?db=0&key={}", percent_encode(key, NON_ALPHANUMERIC)));
        assert_eq!(found["slot"], slot_of(key));
        assert_eq!(site.shard(found["shard"].as_str().unwrap()).master.call(cmd!["GET", key]), "1");
    }
    assert_eq!(site.keyway.get("/locate?key=a+b")["slot"], slot_of("a b"));
    let pinned = site.keyway.get("/locate?key=foo&db=1");
    assert_eq!((&pinned["slot"], &pinned["pin"]), (&json!(slot_of("rest")), &json!("rest")));
}

#[test]
fn every_mistake_gets_its_status_and_an_error_in_json() {
    let site = Deployment::start(2, 0, "");
    let (before, nobody) = (site.keyway.get("/topology")["shards"].clone(), Port::reserve());
    let taken = json!({"name": "a", "master": nobody.address()}).to_string();
    let absent = json!({"name": "d", "master": nobody.address()}).to_string();
    for (method, path, body, status) in [
        ("GET", "/nothing", "", 404),
        ("GET", "/api/v1/nothing", "", 404),
        ("POST", "/api/v2/freeze", "{}", 404),
        ("GET", "/api/v1/freeze", "", 405),
        ("DELETE", "/api/v1/topology", "", 405),
        ("POST", "/healthz", "", 405),
        ("GET", "/api/v1/locate", "", 400),
        ("GET", "/api/v1/locate?key=a&db=-1", "", 400),
        ("GET", "/api/v1/events?limit=many", "", 400),
        ("GET", "/api/v1/operations/99", "", 404),
        ("GET", "/api/v1/operations/latest", "", 404),
        ("GET", "/api/v1/operations/%ff", "", 400),
        ("POST", "/api/v1/operations/99/cancel", "{}", 404),
        ("POST", "/api/v1/moves", "{\"slots\": ", 400),
        ("POST", "/api/v1/moves", "[[[0, 9]], \"b\"]", 400),
        ("POST", "/api/v1/moves", r#"{"slots": [[0, 9]], "to": "b"} and more"#, 400),
        ("POST", "/api/v1/moves", r#"{"slots": [[0, 16384]], "to": "b"}"#, 400),
        ("POST", "/api/v1/moves", r#"{"slots": [[0, 9]], "to": "b", "dryrun": true}"#, 400),
        ("POST", "/api/v1/moves?dry_run=true", r#"{"slots": [[0, 9]], "to": "b"}"#, 400),
        ("POST", "/api/v1/moves", r#"{"slots": [[0, 9]], "to": "z"}"#, 404),
        ("POST", "/api/v1/freeze", r#"{"dry_run": true}"#, 400),
        ("PUT", "/api/v1/topology", "{}", 400),
        ("DELETE", "/api/v1/shards/z", "", 404),
        ("POST", "/api/v1/shards/z/switchover", "{}", 404),
        ("POST", "/api/v1/shards", &taken, 409),
        ("POST", "/api/v1/shards", &absent, 422),
    ] {
        let headers = [("Content-Type", "application/json")];
        let response = http(&site.keyway.admin_address(), method, path, &headers, body).unwrap();
        assert_eq!(response.status, status, "{method} {path} {body}: {}", response.body);
        assert!(!error_of(response, status).is_empty());
    }
    assert_eq!(site.keyway.get("/topology")["shards"], before);
    assert_eq!(site.keyway.get("/operations"), json!([]));
}

#[test]
fn a_bad_value_is_named_with_its_cause_in_plain_words() {
    let site = Deployment::start(1, 0, "");
    let shard = |field: &str, value: Value| {
        let mut body = json!({"name": "d", "master": "127.0.0.1:1"});
        body[field] = value;
        site.keyway.post("/shards", body)
    };
    let import = |pointer: &str, value: Value| {
        let mut export = site.keyway.get("/topology");
        *export.pointer_mut(pointer).unwrap() = value;
        site.keyway.put("/topology", export)
    };
    let nameless = "`name` of the pin \"\": a pin needs a name";
    for (response, expected) in [
        (shard("weight", json!(-1)), "`weight`: expected a whole number, 0 or more"),
        (shard("weight", json!(1.5)), "`weight`: expected a whole number, 0 or more"),
        (shard("weight", json!("2")), "`weight`: expected a whole number, 0 or more, without quotes"),
        (shard("weight", json!(1_u64 << 40)), "`weight`: the number is too large"),
        (shard("max_keys_per_second", json!(0)), "`max_keys_per_second`: expected a whole number, 1 or more"),
        (shard("master", json!("cache")), "`master`: expected \"host:port\""),
        (shard("replicas", json!(["a:1", "b:0"])), "`replicas[1]`: a port runs from 1 to 65535"),
        (shard("replicas", json!("s3cret")), "`replicas`: expected a list in brackets"),
        (site.keyway.post("/moves", json!({"slots": [7], "to": "a"})), "as in [0, 99]"),
        (site.keyway.post("/moves", json!({"to": "a"})), "`slots` is missing"),
        (site.keyway.delete("/shards/a?max_keys_per_second=x"), "`max_keys_per_second`: expected a whole"),
        (site.keyway.post("/placement", json!({"pins": [{"name": ""}]})), nameless),
        (import("/pins", json!([{"name": ""}])), nameless),
        (import("/shards/0/weight", json!(9_000_000)), "`weight` of shard \"a\""),
    ] {
        let error = error_of(response, 400);
        assert!(error.contains(expected) && !error.contains("column"), "{error}");
    }
    assert!(!site.keyway.log().contains("s3cret"));
}

#[test]
fn changes_and_refusals_enter_the_events_but_dry_runs_and_secrets_do_not() {
    let site = Deployment::start(2, 0, "");
    site.keyway.post("/moves", json!({"slots": [[0, 9]], "to": "b", "dry_run": true})).ok();
    site.keyway.delete("/shards/b?dry_run=true").ok();
    assert_eq!(events(&site.keyway, "admin"), [""; 0]);

    site.keyway.operate("/moves", json!({"slots": [[0, 9]], "to": "b"}));
    assert_eq!(site.keyway.post("/freeze", json!({})).ok(), json!({"frozen": true}));
    assert_eq!(
        events(&site.keyway, "admin"),
        ["127.0.0.1 asked to move slots 0-9 to shard b", "127.0.0.1 asked to freeze automatic changes"]
    );
    assert_eq!(site.keyway.get("/events?limit=1")[0]["request"], "POST /api/v1/freeze");
    assert!(site.keyway.log().contains("POST /api/v1/moves {"));

    let url = "redis://:s3cret@127.0.0.1:1";
    error_of(site.keyway.post("/shards", json!({"name": "d", "master": url})), 400);
    let encoded = percent_encode(url.as_bytes(), NON_ALPHANUMERIC);
    error_of(site.keyway.delete(&format!("/shards/a/replicas/{encoded}")), 400);
    assert_eq!(events(&site.keyway, "refused").len(), 2);
    assert!(!site.keyway.log().contains("s3cret"));
    assert_eq!(site.keyway.get("/events?limit=1").as_array().unwrap().len(), 1);
}

#[test]
fn the_busiest_key_leads_the_hot_keys() {
    let site = Deployment::start(2, 0, "");
    let busy = b"busy\xff";
    let requests = (0..8000).map(|n| if n % 2 == 0 { cmd!["GET", &busy[..]] } else { cmd!["GET", n] });
    site.client().pipeline(requests);
    let hottest = wait_for("a key is hot", || site.keyway.get("/hotkeys").get(0).cloned());
    assert_eq!(hottest["key"], r"busy\xff");
    assert_eq!(hottest["shard"], site.keyway.locate(busy));
    assert!(hottest["requests"].as_u64() > Some(500));
}

#[test]
fn the_openapi_document_and_the_manual_have_every_route() {
    let site = Deployment::start(1, 0, "");
    let document = site.keyway.get("/openapi.json");
    assert!(document["openapi"].as_str().unwrap().starts_with("3."));
    let mut described = Vec::new();
    for (path, methods) in document["paths"].as_object().unwrap() {
        for (method, route) in methods.as_object().unwrap() {
            let succeeds = ["200", "101"].iter().any(|status| route["responses"][status].is_object());
            assert!(route["summary"].is_string() && succeeds, "{path}");
            described.push(format!("{} {}", method.to_uppercase(), path.strip_prefix("/api/v1").unwrap()));
        }
    }
    let manual = include_str!("../../docs/admin-api.md");
    let first_cells = manual.lines().filter_map(|line| line.strip_prefix("| `")?.split('`').next());
    let mut documented: Vec<_> = first_cells.filter(|cell| cell.contains(" /")).collect();
    described.sort();
    documented.sort();
    assert_eq!(described, documented);

    let text = document.to_string();
    for reference in text.split("\"$ref\":\"#").skip(1).map(|rest| rest.split('"').next().unwrap()) {
        assert!(document.pointer(reference).is_some(), "{reference} leads nowhere");
    }
}

#[test]
fn the_proxy_stays_ready_with_a_shard_down() {
    let site = Deployment::start(2, 0, "");
    site.shard("a").master.kill();
    wait_until("the node is down", || site.keyway.get("/nodes")[0]["up"] == false);
    assert!(site.keyway.is_ready());
}

#[test]
fn a_member_passes_changes_and_their_token_on_to_the_leader() {
    let (etcd, shards) = (Etcd::start(), Shard::start_many(2, 0, &Node::builder()));
    let config = format!("state.etcd = [{:?}]\nadmin.token = 's3cret'", etcd.url());
    let builder = Keyway::builder().shards(&shards).config(config);
    let leader = builder.start();
    wait_until("the first proxy leads", || leader.get("/proxies")[0]["leader"] == true);
    let member = builder.start();

    member.operate("/moves", json!({"slots": [[0, 9]], "to": "b"}));
    error_of(member.post("/moves", json!({"slots": [[0, 9]], "to": "z"})), 404);
    assert!(events(&leader, "admin")[0].contains("through the proxy at"));
    assert_eq!(events(&member, "admin"), events(&leader, "admin"));
    let status = member.cli(&["status"]).success();
    assert!(status.contains(&format!("{}  leader", leader.admin_address())), "{status}");
    assert!(status.contains(&format!("{}  member", member.admin_address())), "{status}");

    // A leader that hangs holds up its callers only until it is replaced.
    leader.freeze();
    assert!(error_of(member.post("/freeze", json!({})), 503).contains("the outcome is unknown"));
    wait_until("the member has taken the lead", || member.post("/freeze", json!({})).status == 200);
}
