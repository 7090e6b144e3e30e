//! What a request may copy between shards, and what it need not.

use super::wait_until_tidy;
use crate::support::*;
use crate::three_shards;

const FILL: &str = "for i = 1, 20000 do
    redis.call('HSET', '{a:3}hash', i, i) redis.call('RPUSH', '{a:3}list', i, 'padding' .. i, 'more' .. i)
    redis.call('SADD', '{a:3}set', 'm' .. i)
    redis.call('ZADD', '{a:3}zset', i / 3, i) redis.call('XADD', '{a:3}stream', i .. '-1', 'f', 'padding' .. i)
end
redis.call('SETRANGE', '{a:3}string', 1000000, 'x')";

#[test]
fn a_large_key_of_any_type_is_renamed_whole_without_a_dump() {
    let site = three_shards("");
    let (from, to) = (&site.shard("a").master, &site.shard("b").master);
    from.call(["EVAL", FILL, "0"]);
    for kind in ["hash", "list", "set", "zset", "stream", "string"] {
        let key = format!("{{a:3}}{kind}");
        from.call(cmd!["PEXPIREAT", key, 4_000_000_000_123_u64]);
        let digest = from.call(cmd!["DEBUG", "DIGEST-VALUE", key]);
        assert_eq!(site.client().call(cmd!["RENAME", key, "b:3"]), "OK");
        assert_eq!(to.call("DEBUG DIGEST-VALUE b:3"), digest, "{kind}");
        assert_eq!(to.call("PEXPIRETIME b:3"), 4_000_000_000_123);
    }
    assert_eq!(from.calls_of("dump"), 0);
    wait_until_tidy(&site);
    assert_eq!(crate::sizes(&site), [0, 1, 0]);
}

#[test]
fn a_large_key_is_not_copied_where_its_result_is_small_and_is_refused_beyond_max_copy() {
    let site = three_shards("clients.max_copy = '100KiB'");
    let mut client = site.client();
    site.shard("a").master.call(["EVAL", FILL, "0"]);
    client.ok("SADD b:3 m1 m2 other");
    assert_eq!(client.call("LMOVE {a:3}list b:7 LEFT LEFT"), "1");
    assert_eq!(client.call("SINTERCARD 2 b:3 {a:3}set"), 2);
    assert_eq!(client.call("SINTERSTORE c:3 b:3 {a:3}set"), 2);
    assert_eq!(client.call("ZRANGESTORE c:7 {a:3}zset 0 2"), 3);
    assert_eq!(client.call("ZRANGE c:7 0 -1"), ["1", "2", "3"]);

    let error = client.fails("RENAME {a:3}hash c:3", "max_copy");
    assert!(error.contains("keyway pin add"), "{error}");
    assert_eq!([client.call("HLEN {a:3}hash"), client.call("SCARD c:3")], [20000, 2]);
    client.fails("SORT {a:3}zset BY w*", "max_copy");
    wait_until_tidy(&site);
}

#[test]
fn a_command_that_an_older_server_rejects_does_not_keep_its_transaction_from_ending() {
    let shard = |name, server| Shard::start(name, 0, &Node::builder().server(server));
    let servers = [("a", Server::Redis8), ("b", Server::Redis6), ("c", Server::Redis8)];
    let site = Deployment::over(servers.map(|(name, server)| shard(name, server)).into(), "");
    let mut client = site.client();
    let replies = client.pipeline(["MULTI", "SET a:3 1", "SET b:3 1", "EXPIRE b:3 100 NX", "EXEC"]).remove(4);
    assert!(replies[1] == "OK" && replies[2].is_error(), "{replies:?}");
    assert_eq!(client.call("MGET a:3 b:3"), ["1", "1"]);
    wait_until_tidy(&site);
}

#[test]
fn mixed_servers_take_each_others_keys() {
    let shard = |name, server| Shard::start(name, 0, &Node::builder().server(server));
    let site = Deployment::over(
        vec![shard("a", Server::Redis8), shard("b", Server::Redis6), shard("c", Server::Valkey)],
        "",
    );
    let mut client = site.client();
    client.pipeline(["ZADD a:3 1.5 m", "EXPIRE a:3 1000"]);
    for (from, to) in [("a:3", "b:3"), ("b:3", "c:3"), ("c:3", "a:3")] {
        assert_eq!(client.call(["RENAME", from, to]), "OK");
        assert_eq!(client.call(["ZSCORE", to, "m"]), "1.5");
        assert!((1..=1000).contains(&client.call(["TTL", to]).int()));
    }
}
