//! `HSCAN`, `SSCAN` and `ZSCAN` miss nothing, whichever process answers the next page.

use std::collections::BTreeSet;

use serde_json::json;

use crate::support::*;

const MEMBERS: usize = 1000;
const COMMANDS: [&str; 3] = ["HSCAN", "SSCAN", "ZSCAN"];
const FROM_REPLICAS: &str = "backend.read_from = 'replica'";

/// A scan of the key that is named after its command.
struct Scan {
    command: &'static str,
    in_transaction: bool,
    cursor: u64,
    seen: Vec<String>,
}

impl Scan {
    fn new(command: &'static str, in_transaction: bool) -> Scan {
        Scan { command, in_transaction, cursor: 0, seen: Vec::new() }
    }

    /// One of each kind, taken half-way.
    fn all_begun(client: &mut Client) -> Vec<Scan> {
        let mut scans =
            Vec::from_iter(COMMANDS.into_iter().flat_map(|c| [Scan::new(c, false), Scan::new(c, true)]));
        scans.iter_mut().for_each(|scan| scan.go_half_way(client));
        scans
    }

    /// Whether more is to come.
    fn page(&mut self, client: &mut Client) -> bool {
        let request = cmd![self.command, self.command, self.cursor, "COUNT", 50];
        let page = match self.in_transaction {
            true => client.pipeline([cmd!["MULTI"], request, cmd!["EXEC"]])[2][0].clone(),
            false => client.ok(request),
        };
        self.seen.extend(page[1].texts().into_iter().filter(|text| text.starts_with("member")));
        self.cursor = page[0].text().parse().unwrap();
        assert!(self.cursor < 1 << 53, "{} does not survive JavaScript's numbers", self.cursor);
        assert!(self.seen.len() < 3 * MEMBERS, "{} keeps starting again", self.command);
        self.cursor != 0
    }

    fn go_half_way(&mut self, client: &mut Client) {
        while self.seen.len() < MEMBERS / 2 {
            assert!(self.page(client));
        }
    }

    #[track_caller]
    fn assert_completes(&mut self, client: &mut Client) {
        while self.page(client) {}
        assert_eq!(BTreeSet::from_iter(&self.seen).len(), MEMBERS, "{}", self.command);
    }
}

fn fill(client: &mut Client, shard: &Shard) {
    let members = (0..MEMBERS).map(|number| format!("member{number}"));
    client.pipeline(
        members.flat_map(|m| {
            [cmd!["HSET", "HSCAN", m, 1], cmd!["SADD", "SSCAN", m], cmd!["ZADD", "ZSCAN", 1, m]]
        }),
    );
    for replica in &shard.replicas {
        wait_until("the replica has it all", || replica.call("ZCARD ZSCAN") == MEMBERS as i64);
    }
}

fn wait_for_reads_on(replica: &Node, keyway: &Keyway) {
    let before = replica.calls_of("get");
    wait_until("reads reach the replica", || {
        keyway.client().call("GET k").is_nil() && replica.calls_of("get") > before
    });
}

#[test]
fn a_scan_of_one_key_misses_nothing_across_a_switchover() {
    let site = Deployment::start(1, 1, "");
    let mut client = site.client().resp3();
    fill(&mut client, site.shard("a"));
    let mut scans = Scan::all_begun(&mut client);
    site.keyway.operate("/shards/a/switchover", json!({}));
    scans.iter_mut().for_each(|scan| scan.assert_completes(&mut client));
}

#[test]
fn a_scan_of_one_key_misses_nothing_when_the_key_moves() {
    let (site, spare) = (Deployment::start(1, 0, ""), Node::start());
    let mut client = site.client();
    fill(&mut client, site.shard("a"));
    let mut scans = Scan::all_begun(&mut client);
    site.keyway.operate("/shards", json!({"name": "b", "master": spare.address()}));
    assert_ne!(spare.call("DBSIZE"), 0);
    scans.iter_mut().for_each(|scan| scan.assert_completes(&mut client));
}

#[test]
fn no_scan_misses_anything_when_a_lone_master_restarts() {
    let site = Deployment::start(1, 0, "");
    let (mut client, shard) = (site.client(), site.shard("a"));
    fill(&mut client, shard);
    client.pipeline((0..MEMBERS).map(|number| cmd!["SET", format!("key{number}"), 1]));
    let (mut scans, mut page) = (Scan::all_begun(&mut client), client.ok("SCAN 0 COUNT 500"));
    shard.master.save();
    shard.master.restart();
    wait_until("it serves again", || client.call("GET key0") == "1");
    scans.iter_mut().for_each(|scan| scan.assert_completes(&mut client));

    let mut keys = BTreeSet::from_iter(page[1].texts());
    while page[0] != "0" {
        page = client.ok(cmd!["SCAN", page[0].text(), "COUNT", 500]);
        keys.extend(page[1].texts());
    }
    assert_eq!(keys.len(), MEMBERS + COMMANDS.len());
}

#[test]
fn a_scan_stays_on_its_replica_through_any_connection_and_any_proxy() {
    let (etcd, shards) = (Etcd::start(), Shard::start_many(1, 2, &Node::builder()));
    let config = format!("{FROM_REPLICAS}\nworkers = 1\nstate.etcd = ['http://{}']", etcd.address());
    let proxies = [(); 2].map(|()| Keyway::builder().shards(&shards).config(&config).start());
    fill(&mut proxies[0].client(), &shards[0]);
    for proxy in &proxies {
        shards[0].replicas.iter().for_each(|replica| wait_for_reads_on(replica, proxy));
    }
    let mut scan = Scan::new("HSCAN", false);
    for proxy in proxies.iter().cycle() {
        if !scan.page(&mut proxy.client()) {
            break;
        }
    }
    assert_eq!((scan.seen.len(), BTreeSet::from_iter(&scan.seen).len()), (MEMBERS, MEMBERS));
    assert_eq!(shards[0].master.calls_of("hscan"), 0);
}

#[test]
fn a_scan_that_began_on_a_replica_misses_nothing_on_the_master() {
    let site = Deployment::start(1, 1, FROM_REPLICAS);
    let (mut client, shard) = (site.client(), site.shard("a"));
    fill(&mut client, shard);
    wait_until("a scan reaches the replica", || {
        Scan::new("HSCAN", false).page(&mut client) && shard.replicas[0].calls_of("hscan") > 0
    });
    let mut scans = COMMANDS.map(|command| Scan::new(command, false));
    scans.iter_mut().for_each(|scan| scan.go_half_way(&mut client));
    let [queued, behind_a_write, orphaned] = &mut scans;

    queued.in_transaction = true;
    queued.assert_completes(&mut client);
    client.pipeline([cmd!["SET", "k", 1], cmd!["SSCAN", "SSCAN", behind_a_write.cursor]]);
    assert_eq!(shard.master.calls_of("sscan"), 0);
    shard.replicas[0].kill();
    orphaned.assert_completes(&mut client);
}

#[test]
fn a_nodes_bare_cursor_as_an_older_keyway_gave_it_misses_nothing() {
    let site = Deployment::start(1, 1, "");
    let (mut client, shard) = (site.client(), site.shard("a"));
    fill(&mut client, shard);
    let mut scans = Scan::all_begun(&mut shard.replicas[0].client());
    scans.iter_mut().for_each(|scan| scan.assert_completes(&mut client));
    for wrong in
        ["HSCAN HSCAN x", "HSCAN SSCAN 0", "HSCAN HSCAN 7 COUNT 0", "HSCAN HSCAN 99999999999999999999"]
    {
        assert_eq!(client.call(wrong).error(), shard.master.client().call(wrong).error());
    }
}
