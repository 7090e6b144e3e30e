//! Which requests are sent again when their node is lost. A frozen node stands for a stalled one.

use std::time::Duration;

use crate::site::*;
use crate::support::*;

#[test]
fn a_read_that_may_have_stalled_the_master_is_not_sent_again_but_those_behind_it_are() {
    let site = one_shard(1, &format!("workers = 1\n{QUICK}"));
    let (master, replica) = pair(&site);
    put(&site, "k", "v");
    let [mut suspect, mut quick, mut late] = [(); 3].map(|()| site.client());
    master.freeze();
    suspect.send("KEYS *");
    quick.send("GET k");
    assert!(suspect.is_silent_for(Duration::from_millis(500)));
    late.send("SMEMBERS none");

    assert!(suspect.reply().is_error_with("may be what stalled it"));
    assert_eq!(quick.reply(), "v");
    assert!(late.reply().items().is_empty());
    assert_eq!(replica.calls_of("keys"), 0);
}

#[test]
fn a_read_that_may_have_stalled_a_replica_reaches_no_other_node() {
    let site = one_shard(1, "backend.read_from = 'replica'");
    let (master, replica) = pair(&site);
    let mut client = site.client();
    wait_until("the replica serves reads", || client.call("GET k").is_nil() && replica.calls_of("get") > 0);
    replica.freeze();
    client.fails("SUNION k", "may be what stalled it");
    assert_eq!(master.calls_of("sunion"), 0);
}
