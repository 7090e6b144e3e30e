use serde_json::json;

use crate::support::*;
use crate::{assert_mentions, fences, refusal, state_path};

/// Two shards whose masters hold `placed` keys where they belong and `misplaced` on the other.
fn shards_with_keys(placed: usize, misplaced: usize, db: u32) -> Vec<Shard> {
    let shards = Shard::start_many(2, 0, &Node::builder());
    for (index, shard) in shards.iter().enumerate() {
        let mut client = shard.master.client();
        client.ok(cmd!["SELECT", db]);
        let keys = (0..placed + misplaced).map(|n| (format!("key:{n}"), n >= placed));
        let here = keys.filter(|(key, astray)| usize::from((slot_of(key) >= 8192) != *astray) == index);
        client.pipeline(here.map(|(key, _)| cmd!["SET", key, 1]));
    }
    shards
}

#[test]
fn slots_are_dealt_by_weight_in_the_order_of_the_file() {
    let nodes = [(); 3].map(|()| Node::start());
    let mut builder = Keyway::builder();
    for ((name, weight), node) in [("z", 1), ("m", 2), ("a", 1)].into_iter().zip(&nodes) {
        builder = builder
            .config(format!("[[shard]]\nname = {name:?}\nmaster = {:?}\nweight = {weight}", node.address()));
    }
    let keyway = builder.start();
    let slots = ["z", "m", "a"].map(|name| keyway.shard(name)["slots"].clone());
    assert_eq!(slots, [json!([[0, 4095]]), json!([[4096, 12287]]), json!([[12288, 16383]])]);
    let proxies = keyway.get("/proxies");
    assert_eq!((&proxies[0]["admin"], &proxies[0]["leader"]), (&json!(keyway.admin_address()), &json!(true)));
}

#[test]
fn misplaced_keys_stop_the_first_start_unless_they_are_accepted() {
    let shards = shards_with_keys(980, 20, 5);
    let refused = Keyway::builder().shards(&shards).spawn();
    assert_mentions(&refusal(&refused), &["2.0%", "[placement]", "--accept-misplaced"]);
    assert!(!state_path(&refused).exists());
    assert_eq!(fences(&shards[0].master), [0; 0]);

    let accepting = Keyway::builder().shards(&shards).arg("--accept-misplaced").start();
    assert_mentions(&accepting.log(), &["keyway audit"]);
}

#[test]
fn a_few_misplaced_keys_only_get_a_warning() {
    let keyway = Keyway::builder().shards(&shards_with_keys(995, 5, 0)).start();
    assert_mentions(&keyway.log(), &["0.5%", "keyway audit"]);
}

#[test]
fn one_full_master_beside_empty_ones_is_told_how_to_grow() {
    let shards = Shard::start_many(3, 0, &Node::builder());
    shards[1].master.client().pipeline((0..100).map(|n| cmd!["SET", n, 1]));
    let refused = Keyway::builder().shards(&shards).spawn();
    assert_mentions(&refusal(&refused), &[r#""b" as the only"#, "keyway shard add"]);
}

#[test]
fn it_starts_while_a_master_is_down_and_serves_it_once_it_is_up() {
    let shards = Shard::start_many(2, 0, &Node::builder());
    shards[1].master.kill();
    let site = Deployment::over(shards, "");
    assert_mentions(&site.keyway.log(), &["starting without", &site.shard("b").master.address()]);
    assert_eq!(site.client().call(cmd!["SET", site.keyway.key_on("a", "k"), 1]), "OK");

    site.shard("b").master.restart();
    assert_eq!(site.client().call(cmd!["SET", site.keyway.key_on("b", "k"), 1]), "OK");
    wait_until("it is fenced too", || !fences(&site.shard("b").master).is_empty());
}

#[test]
fn an_edited_config_changes_nothing_and_names_the_command_that_would() {
    let (site, spare, replica) = (Deployment::start(2, 0, ""), Node::start(), Node::start());
    let before = site.keyway.get("/topology");
    assert!(!site.keyway.log().contains("disagrees"));

    site.keyway.reload(format!("[[shard]]\nname = \"c\"\nmaster = {:?}", spare.address()));
    site.keyway.wait_for_log(&format!("`keyway shard add c {}`", spare.address()));

    site.keyway.edit_config("placement.algorithm = \"ketama\"\n[[pin]]\nname = \"p\"\nkeys = [\"p:*\"]");
    site.keyway.edit_config_with(|config| {
        let shards = config["shard"].as_array_mut().unwrap();
        shards.remove(1);
        let a = shards[0].as_table_mut().unwrap();
        a.insert("weight".into(), 3.into());
        a.insert("replicas".into(), vec![replica.address()].into());
    });
    site.keyway.restart();
    assert_mentions(
        &site.keyway.log(),
        &[
            "`keyway shard remove b`",
            "`keyway rebalance --weight a=3`",
            &format!("`keyway replica add a {}`", replica.address()),
            "`keyway placement --algorithm ketama --hash fnv1a_64 --hash-tag '{}'`",
            "`keyway placement --pins FILE`",
        ],
    );
    assert_eq!(site.keyway.get("/topology"), before);
}

#[test]
fn clients_get_the_databases_that_every_master_has_even_without_config() {
    let hidden = Node::builder().config("databases 21\nrename-command CONFIG \"\"");
    let shards =
        vec![Shard::start("a", 0, &Node::builder().config("databases 40")), Shard::start("b", 0, &hidden)];
    let site = Deployment::over(shards, "");
    wait_until("both masters are known", || {
        site.client().call(cmd!["SELECT", 20]) == "OK" && site.client().call(cmd!["SELECT", 21]).is_error()
    });
}
