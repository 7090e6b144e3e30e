//! The config only seeds the topology. Where they have come apart, the operator is told how to
//! make the change that the file asks for.

use crate::config::{Config, ShardSeed};
use crate::hub::Hub;
use crate::topology::{Algorithm, Placement, Shard, Topology};

pub fn warn_of_disagreements(hub: &Hub, topology: &Topology) {
    for (difference, command) in disagreements(&hub.settings().config, topology) {
        let message = format!(
            "the config file disagrees with the stored topology, which stays in force: {difference}. \
             Make the change with `keyway {command}`, or edit the file to match"
        );
        hub.events.warn("config", None, message);
    }
    if topology.cross_shard.is_refuse()
        && topology.cluster_shard().is_none()
        && hub.settings().config.cross_shard.is_none()
    {
        tracing::info!(
            "cross_shard is \"refuse\", so with several shards a request whose keys cross slots gets CROSSSLOT. \
             To have such requests served, run `keyway placement --cross-shard atomic`"
        );
    }
}

/// Each difference in words, and the command that removes it.
fn disagreements(config: &Config, topology: &Topology) -> Vec<(String, String)> {
    let layout = topology.transition.as_ref().map_or(&topology.layout, |transition| &transition.next);
    let mut found = Vec::new();
    for seed in &config.shards {
        let name = &seed.name;
        let Some(shard) = topology.shard_named(name) else {
            let replicas: String =
                seed.replicas.iter().map(|replica| format!(" --replica {replica}")).collect();
            let weight = if seed.weight == 1 { String::new() } else { format!(" --weight {}", seed.weight) };
            let command = format!("shard add {name} {}{replicas}{weight}", seed.master);
            found.push((format!("shard {name:?} is only in the file"), command));
            continue;
        };
        // A cluster's nodes are its own to change.
        if !shard.in_cluster {
            found.extend(of_nodes(seed, shard));
        }
        if let Some(share) = layout.share(shard.id).filter(|share| share.weight != seed.weight) {
            let difference = format!("shard {name:?} has weight {}, not {}", share.weight, seed.weight);
            found.push((difference, format!("rebalance --weight {name}={}", seed.weight)));
        }
    }
    for Shard { name, .. } in &topology.shards {
        if !config.shards.iter().any(|seed| seed.name == *name) {
            found.push((format!("shard {name:?} is not in the file"), format!("shard remove {name}")));
        }
    }
    if options(config.placement) != options(layout.placement) {
        found.push(("[placement] differs".to_owned(), format!("placement {}", options(config.placement))));
    }
    if let Some(mode) = config.cross_shard.filter(|&mode| mode != topology.cross_shard) {
        let difference = format!("cross_shard is \"{}\", not \"{mode}\"", topology.cross_shard);
        found.push((difference, format!("placement --cross-shard {mode}")));
    }
    if config.pins != layout.pins {
        let mut unlisted =
            layout.pins.iter().filter(|pin| config.pins.iter().all(|seed| seed.name != pin.name));
        let difference = match (unlisted.next(), unlisted.count()) {
            (None, _) => "the pins differ".to_owned(),
            (Some(pin), 0) => format!("the pins differ, and the file's would drop {:?}", pin.name),
            (Some(pin), more) => {
                format!("the pins differ, and the file's would drop {:?} and {more} more", pin.name)
            }
        };
        found.push((difference, "placement --pins FILE".to_owned()));
    }
    found
}

fn of_nodes(seed: &ShardSeed, shard: &Shard) -> Vec<(String, String)> {
    let name = &seed.name;
    let listed: Vec<_> = [&seed.master].into_iter().chain(&seed.replicas).collect();
    let mut found = Vec::new();
    for node in listed.iter().filter(|&&node| !shard.nodes().any(|stored| stored == node)) {
        found.push((format!("{node} is not a node of shard {name:?}"), format!("replica add {name} {node}")));
    }
    if seed.master != shard.master {
        let difference = format!("the master of shard {name:?} is {}, not {}", shard.master, seed.master);
        found.push((difference, format!("switchover {name} --to {}", seed.master)));
    }
    for node in shard.nodes().filter(|node| !listed.contains(node)) {
        found.push((
            format!("{node} of shard {name:?} is not in the file"),
            format!("replica remove {name} {node}"),
        ));
    }
    found
}

/// A placement as the options of `keyway placement`, less the hash where it is unused.
fn options(placement: Placement) -> String {
    let stored = serde_json::to_value(placement).unwrap_or_default();
    let word = |field| stored[field].as_str().unwrap_or_default();
    let hash = match placement.algorithm {
        Algorithm::Slots => String::new(),
        _ => format!(" --hash {}", word("hash")),
    };
    format!(
        "--algorithm {}{hash} --hash-tag '{}'",
        word("algorithm"),
        word("hash_tag").replace('\'', r"'\''")
    )
}
