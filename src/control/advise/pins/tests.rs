use proptest::prelude::*;
use serde_json::json;

use super::super::evidence::Evidence;
use super::super::fixtures::{evidence, pins, store, together, use_alone};
use super::super::ranking::addition;
use super::super::usage::{Script, Usage};
use super::{advise, spreadable};
use crate::hash::Glob;
use crate::topology::{CrossShard, Layout};

fn advised(evidence: &Evidence) -> Layout {
    Layout { pins: advise(evidence), ..evidence.layout.clone() }
}

#[test]
fn traffic_that_never_crosses_needs_no_pin() {
    let mut evidence = evidence();
    use_alone(&mut evidence, "cache:#", 100);
    evidence.add(together(&["cart:{7}", "orders:{7}"]));
    assert_eq!(advise(&evidence), []);
}

#[test]
fn the_pins_hold_for_other_ids_hosts_and_queues() {
    let mut evidence = evidence();
    evidence.add(together(&["unacked", "unacked_index"]));
    evidence.add(together(&["alpha:workers", "bull:mail:7"]));
    use_alone(&mut evidence, "cache:page:#", 100);
    use_alone(&mut evidence, "celery-task-meta-#", 20);
    use_alone(&mut evidence, "_kombu.binding.#", 3);
    let layout = advised(&evidence);
    assert_eq!(
        layout.pins,
        pins(json!([{"name": "db0", "db": 0, "except": ["cache:*", "celery-task-meta-*"]}]))
    );
    assert!(
        !together(&["beta:workers", "bull:video:8", "celery-taskset-meta-9.j", "unacked"]).crosses(&layout)
    );
}

#[test]
fn a_cache_that_shares_a_prefix_with_queues_spreads_but_an_idle_queue_does_not() {
    let mut evidence = evidence();
    evidence.add(together(&["shop:bull:mail:wait", "shop:bull:mail:7", "shop:user:7:cart"]));
    use_alone(&mut evidence, "shop:cache:#", 100);
    use_alone(&mut evidence, "shop:user:#:profile", 100);
    use_alone(&mut evidence, "shop:bull:idle:#", 100);
    use_alone(&mut evidence, "shop:bull:idle:wait", 1);
    assert_eq!(advise(&evidence)[0].except, ["shop:cache:*", "shop:user:*:profile"].map(Glob::new));
}

#[test]
fn of_the_data_that_no_request_touched_only_strings_spread() {
    let mut evidence = evidence();
    evidence.add(together(&["high", "low"]));
    store(&mut evidence, "page:#", 75, true);
    store(&mut evidence, "report:#", 25, false);
    let pins = advise(&evidence);
    assert_eq!(pins[0].except, [Glob::new("page:*")]);
    assert_eq!(spreadable(&evidence, &pins), Some(0.75));
}

#[test]
fn groups_are_pinned_by_prefix_where_the_bulk_of_the_data_has_none() {
    let mut evidence = evidence();
    evidence.add(together(&["bull:mail:wait", "bull:mail:7"]));
    evidence.add(together(&["account:1", "ledger:1"]));
    store(&mut evidence, "#", 100, true);
    let expected = json!([
        {"name": "bull", "db": 0, "keys": ["bull:*"]},
        {"name": "account", "db": 0, "keys": ["account:*", "ledger:*"]},
    ]);
    assert_eq!(advise(&evidence), pins(expected));

    evidence.add(together(&["web-7:jobs", "bull:mail:wait"]));
    assert_eq!(advise(&evidence), pins(json!([{"name": "db0", "db": 0}])));
}

#[test]
fn a_framework_that_needs_a_pin_on_the_database_leaves_the_others_their_own() {
    let mut evidence = evidence();
    evidence.cross_shard = CrossShard::Atomic;
    evidence.add(together(&["bull:mail:wait", "bull:mail:7"]));
    evidence.add(together(&["celery", "celery\x06\x163"]));
    use_alone(&mut evidence, "celery-task-meta-#", 100);
    store(&mut evidence, "celery-task-meta-#", 100, true);
    let expected = json!([
        {"name": "bull", "db": 0, "keys": ["bull:*"]},
        {"name": "db0", "db": 0, "except": ["celery-task-meta-*"]},
    ]);
    assert_eq!(advise(&evidence), pins(expected));
}

#[test]
fn keys_with_hash_tags_are_left_to_them() {
    let mut evidence = evidence();
    evidence.add(together(&["high", "low"]));
    use_alone(&mut evidence, "cart:{#}", 100);
    let layout = advised(&evidence);
    assert_eq!(layout.pins[0].except, [Glob::new("*{?*}*")]);
    assert!(!together(&["cart:{7}", "orders:{7}"]).crosses(&layout));
}

#[test]
fn no_key_that_a_sort_pattern_could_name_is_left_out() {
    let mut evidence = evidence();
    evidence.add(together(&["ids", "user:*->age"]));
    use_alone(&mut evidence, "user:#:profile", 100);
    use_alone(&mut evidence, "page:{#}", 100);
    assert_eq!(advise(&evidence)[0].except, [Glob::new("page:*")]);
}

#[test]
fn a_script_without_keys_gets_a_pin_on_its_database_only() {
    let mut evidence = evidence();
    evidence.add(Usage { db: 3, script: Some(Script::Keyless), ..Usage::default() });
    assert_eq!(advise(&evidence), pins(json!([{"name": "db3", "db": 3}])));
}

#[test]
fn the_pins_in_force_are_kept_and_narrowed_only_where_they_fail() {
    let mut evidence = evidence();
    evidence.layout.pins = pins(json!([
        {"name": "queues", "keys": ["bull:*"]},
        {"name": "rest", "db": 0, "except": ["cache:*", "stats:*"]},
    ]));
    evidence.add(together(&["bull:mail:wait", "bull:mail:7"]));
    assert_eq!(advise(&evidence), evidence.layout.pins);

    evidence.add(together(&["stats:today", "stats:total"]));
    let expected =
        json!([{"name": "queues", "keys": ["bull:*"]}, {"name": "rest", "db": 0, "except": ["cache:*"]}]);
    assert_eq!(advise(&evidence), pins(expected));
}

#[test]
fn transactions_that_are_split_need_no_pin() {
    let mut evidence = evidence();
    evidence.split_transactions = vec![Glob::new("cache:*")];
    evidence.add(Usage { splittable: true, ..together(&["cache:1", "cache:2"]) });
    assert_eq!(advise(&evidence), []);
    evidence.add(together(&["cache:1", "cache:2"]));
    assert_eq!(advise(&evidence).len(), 1);
}

fn any_usage() -> impl Strategy<Value = Usage> {
    let key =
        (prop::sample::select(&[0, 0, 0, 0, 0, 0, 0, 1][..]), "(a|b|c|7)(:(a|b|\\{[12]\\}|[0-9])){0,2}");
    (prop::collection::vec(key, 1..4), prop::bool::weighted(0.05)).prop_map(|(keys, keyless)| Usage {
        db: keys[0].0,
        keys: keys.into_iter().map(|(db, key)| (db, key.into_bytes())).collect(),
        script: keyless.then_some(Script::Keyless),
        ..Usage::default()
    })
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn nothing_seen_crosses_under_the_advice_and_asking_again_changes_nothing(
        usages in prop::collection::vec(any_usage(), 0..6),
        in_force in prop::sample::subsequence(pins(json!([
            {"name": "a", "keys": ["a:*"]},
            {"name": "db0", "db": 1, "except": ["b:*"]},
            {"name": "all", "except": ["c:*", "7*"]},
        ])), 0..=3),
        unprefixed in 0..60_usize,
        cross_shard in prop::sample::select(vec![CrossShard::Atomic, CrossShard::Refuse]),
    ) {
        let mut evidence = evidence();
        (evidence.layout.pins, evidence.cross_shard) = (in_force.clone(), cross_shard);
        use_alone(&mut evidence, "b:#", 10);
        use_alone(&mut evidence, "c:a:#", 10);
        store(&mut evidence, "#", unprefixed, true);
        usages.into_iter().for_each(|usage| evidence.add(usage));

        evidence.layout = advised(&evidence);
        prop_assert_eq!(evidence.cross_slot_usages().next(), None);
        prop_assert_eq!(&advise(&evidence), &evidence.layout.pins);

        let whole = std::mem::replace(&mut evidence.layout.pins, in_force.clone());
        for position in (0..whole.len()).filter(|&position| !in_force.contains(&whole[position])) {
            evidence.layout.pins = addition(&in_force, &whole, position).apply(&evidence.layout.pins);
        }
        prop_assert_eq!(evidence.cross_slot_usages().next(), None, "after its commands, one by one: {:?} for {:?}", evidence.layout.pins, whole);
    }
}
