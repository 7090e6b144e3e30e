//! Puts a request that changes something into words, for the events.

use serde_json::Value;

/// What the request asks for, worded to follow "asked to". `path` is what follows `/api/v1`, split
/// at its slashes. With a `body` of null the words are general.
pub fn purpose(method: &str, path: &[&str], body: &Value) -> String {
    // The field's value between two pieces of text, or nothing if the body lacks it.
    let with = |before: &str, field: &str, after: &str| {
        words(&body[field]).map(|value| format!("{before}{value}{after}")).unwrap_or_default()
    };
    let named =
        |noun: &str| words(&body["name"]).map_or(format!("a {noun}"), |name| format!("the {noun} {name}"));
    let action = match (method, path) {
        ("POST", ["shards"]) => {
            let nodes = with(" with the master ", "master", "") + &with(", replicated to ", "replicas", "");
            format!("add {}{nodes}{}", named("shard"), with(", at weight ", "weight", ""))
        }
        ("DELETE", ["shards", shard]) => format!("remove the shard {shard}"),
        ("POST", ["shards", shard, "switchover"]) => {
            format!("switch shard {shard} over{}", with(" to ", "to", ""))
        }
        ("POST", ["shards", shard, "replicas"]) => {
            let (node, upstream) = (with(" at ", "address", ""), with(", following ", "upstream", ""));
            format!("give shard {shard} a replica{node}{upstream}")
        }
        ("DELETE", ["shards", shard, "replicas", node]) => {
            format!("remove the replica {node} from shard {shard}")
        }
        ("POST", ["moves"]) => format!("move slots{}{}", slots(&body["slots"]), with(" to shard ", "to", "")),
        ("POST", ["rebalance"]) => {
            format!("rebalance{}{}", with(" by ", "by", ""), with(", with the weights ", "weights", ""))
        }
        ("POST", ["placement"]) => format!("change the placement{}", placement(body)),
        ("POST", ["placement", "cross-shard"]) => {
            format!("switch cross_shard{}", with(" to ", "cross_shard", ""))
        }
        ("POST", ["pins"]) => {
            let keys = with(" for the keys ", "keys", "") + &with(" in database ", "db", "");
            format!("add {}{keys}{}", named("pin"), with(", except ", "except", ""))
        }
        ("DELETE", ["pins", pin]) => format!("remove the pin {pin}"),
        ("POST", ["pins", pin, "move"]) => format!("move the pin {pin}{}", with(" to shard ", "to", "")),
        ("POST", ["advice"]) => {
            format!("watch the traffic{} and give advice", with(" for ", "seconds", " s"))
        }
        ("POST", ["backups"]) => "back up every shard".to_owned(),
        ("POST", ["restores"]) if body["replace"] == true => "restore keys over those that exist".to_owned(),
        ("POST", ["restores"]) => "restore keys".to_owned(),
        ("POST", ["audit"]) => "look for misplaced keys".to_owned(),
        ("POST", ["operations", id, "cancel"]) => format!("cancel operation {id}"),
        ("POST", ["freeze"]) => "freeze automatic changes".to_owned(),
        ("POST", ["unfreeze"]) => "resume automatic changes".to_owned(),
        ("PUT", ["topology"]) => format!("import a topology{}", with(" of epoch ", "epoch", "")),
        ("DELETE", ["node-settings", name]) => format!("stop giving nodes the setting {name}"),
        ("DELETE", ["losses", shard]) => format!("dismiss the notice of lost data on shard {shard}"),
        _ => format!("change {}", path.join(" ")),
    };
    let force = if body["force"] == true { ", with force" } else { "" };
    format!("{action}{}{force}", with(", at up to ", "max_keys_per_second", " keys a second"))
}

/// `None` for what is absent or empty.
fn words(value: &Value) -> Option<String> {
    let parts: Vec<_> = match value {
        Value::Null => Vec::new(),
        Value::String(text) => vec![text.clone()],
        Value::Array(items) => items.iter().filter_map(words).collect(),
        Value::Object(fields) => fields.iter().map(|(name, value)| format!("{name}={value}")).collect(),
        other => vec![other.to_string()],
    };
    (!parts.is_empty()).then(|| parts.join(" and "))
}

fn slots(ranges: &Value) -> String {
    let range = |range: &Value| match (&range[0], &range[1]) {
        (first, last) if first == last => format!(" {first}"),
        (first, last) => format!(" {first}-{last}"),
    };
    ranges.as_array().into_iter().flatten().map(range).collect::<Vec<_>>().join(",")
}

fn placement(body: &Value) -> String {
    let settings = ["algorithm", "hash", "hash_tag"].into_iter();
    let settings = settings.filter_map(|name| Some(format!("{name} {:?}", body[name].as_str()?)));
    let pins = body["pins"].as_array().map(|pins| {
        let names = words(&pins.iter().map(|pin| pin["name"].clone()).collect());
        names.map_or("no pins".to_owned(), |names| format!("the pins {names}"))
    });
    let changes: Vec<_> = settings.chain(pins).collect();
    if changes.is_empty() { String::new() } else { format!(" to {}", changes.join(", ")) }
}
