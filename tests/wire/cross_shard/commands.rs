//! Replies, errors, TTLs and events, compared with a plain server's.

use super::wait_until_tidy;
use crate::like_redis::assert_like_redis;
use crate::support::*;
use crate::three_shards;

#[test]
fn commands_with_keys_on_several_shards_answer_as_one_server() {
    let site = three_shards("");
    assert_like_redis(
        &site,
        &[
            "RENAME a:3 b:3 | SET a:3 v PXAT 4000000000123 | SET b:3 old | RENAMENX a:3 b:3 | RENAME a:3 b:3 | GET a:3 \
             | GET b:3 | PEXPIRETIME b:3 | RENAMENX b:3 c:3 | SET a:3 w | RENAME a:3 c:3 | TTL c:3 | DBSIZE",
            "COPY a:3 b:3 | HSET a:3 f v | COPY a:3 b:3 | COPY a:3 b:3 | COPY a:3 b:3 REPLACE | COPY a:3 c:3 DB 2 \
             | COPY a:3 c:3 DB 99 | COPY a:3 c:3 DB x | COPY a:3 c:3 WRONG | COPY a:3 c:3 DB | COPY a:3 c:3 DB 1 DB 3 \
             | SELECT 2 | HGETALL c:3",
            "LMOVE a:3 b:3 LEFT LEFT | RPUSH a:3 1 2 | SET c:3 v | LMOVE a:3 c:3 LEFT LEFT | LMOVE c:3 a:3 LEFT LEFT \
             | LMOVE a:3 b:3 UP LEFT | LMOVE a:3 b:3 left RIGHT | RPOPLPUSH a:3 b:3 | LRANGE b:3 0 -1 | EXISTS a:3",
            "SET c:3 v | SMOVE a:3 c:3 m | SADD a:3 m n | SMOVE a:3 c:3 m | SMOVE c:3 a:3 m | SMOVE a:3 b:3 x \
             | SMOVE a:3 b:3 m | SMEMBERS b:3 | SMEMBERS a:3",
            "LMPOP 2 a:3 b:3 LEFT | LMPOP 2 a:3 b:3 UP | RPUSH b:3 1 2 3 | LMPOP 2 a:3 b:3 RIGHT COUNT 2 | SET a:3 v \
             | LMPOP 2 a:3 b:3 LEFT | LMPOP 2 b:3 a:3 LEFT | ZADD c:3 1.5 m | ZMPOP 2 b:3 c:3 MIN | LMPOP 3 a:3 b:3 LEFT \
             | BZMPOP 0 3 a:3 b:3 MIN",
            "MSETNX a:3 1 b:3 2 a:3 3 | MSETNX c:3 1 b:3 2 | MGET a:3 b:3 c:3 | MSETNX a:3 1 b:3",
            "SADD a:3 1 2 3 | SADD b:3 2 3 4 | SET c:3 v EX 100 | SINTER a:3 b:3 c:7 | SUNION a:3 c:3 | SINTERCARD 2 a:3 b:3 \
             | SDIFFSTORE c:3 a:3 b:3 | TTL c:3 | SMEMBERS c:3 | SINTERSTORE c:3 a:3 b:7 | EXISTS c:3 | SUNIONSTORE a:3 a:3 b:3 b:3",
            "ZADD a:3 1 x 2 y | SADD b:3 y z | ZUNIONSTORE c:3 2 a:3 b:3 WEIGHTS 2 inf | ZRANGE c:3 0 -1 WITHSCORES \
             | ZINTER 2 a:3 b:3 AGGREGATE WRONG | ZDIFF 2 a:3 b:3 WITHSCORES | ZRANGESTORE b:7 a:3 1 5 | ZINTERCARD 2 a:3 c:3",
            "SET a:3 abc | SET b:3 abd | BITOP XOR c:3 a:3 b:3 | GET c:3 | BITOP NOT c:3 a:3 b:3 | LCS a:3 b:3 IDX \
             | PFADD a:7 1 2 | PFADD b:7 2 3 | PFCOUNT a:7 b:7 | PFADD c:7 9 | EXPIREAT c:7 4000000000 | PFMERGE c:7 a:7 b:7 \
             | PFCOUNT c:7 | EXPIRETIME c:7 | PFCOUNT a:3 b:7",
            "GEOADD a:3 13 38 p 15 37 q | GEOSEARCHSTORE b:3 a:3 FROMLONLAT 15 37 BYRADIUS 400 km STOREDIST \
             | ZRANGE b:3 0 -1 WITHSCORES | GEORADIUS a:3 15 37 10 km STORE c:3 | GEORADIUSBYMEMBER a:3 p 1 km STORE c:3 STOREDIST b:3 \
             | ZRANGE b:3 0 -1 | ZRANGE c:3 0 -1",
            "RPUSH a:3 1 2 3 | MSET w1 30 w2 10 w3 20 | HSET h1 f x | HSET h3 f z | SORT a:3 BY w* GET # GET h*->f GET w* \
             | SORT a:3 BY h*->f ALPHA DESC LIMIT 0 2 | SORT a:3 BY h*->f | SORT a:3 BY w* GET h*->f STORE b:3 | LRANGE b:3 0 -1 \
             | SORT a:3 GET w* STORE a:7 | LRANGE a:7 0 -1 | SORT_RO c:3 BY w* | SORT c:3 BY w* STORE b:3 | EXISTS b:3 \
             | SORT w1 BY w* | SORT w1 BY w* WRONG | SORT a:3 DESC STORE c:3 | LRANGE c:3 0 -1 | SORT a:3 BY w* WRONG | DBSIZE",
            "XADD a:3 1-1 f v | XADD b:3 2-1 f v | XREAD COUNT 1 STREAMS b:3 c:3 a:3 0 0 0 | XREAD STREAMS a:3 b:3 $ $ \
             | XREAD STREAMS a:3 b:3 0 x | XREAD WRONG STREAMS a:3 b:3 0 0 | XREAD STREAMS a:3 b:3 c:3 0 0 | XGROUP CREATE a:3 g 0 \
             | XREADGROUP GROUP g c STREAMS a:3 b:3 > > | XGROUP CREATE b:3 g 0 | XREADGROUP GROUP g c STREAMS a:3 b:3 > $ \
             | XREADGROUP GROUP g c STREAMS a:3 b:3 > > | XREADGROUP GROUP g c NOACK STREAMS a:3 b:3 0 >",
            "RPUSH b:3 1 2 3 | BLPOP a:3 b:3 0 | BRPOP a:3 c:3 0.01 | BLMOVE b:3 c:3 LEFT LEFT 0 | BLMOVE a:3 c:3 LEFT LEFT 0.01 \
             | BLMOVE a:3 c:3 UP LEFT 0 | BLPOP a:3 b:3 -1 | BLPOP a:3 b:3 x | BLMPOP 0 2 a:3 b:3 LEFT | BLMPOP 0 2 a:3 b:3 UP \
             | BZPOPMIN a:3 c:3 0 | ZADD b:3 2.5 m | BZPOPMAX a:3 b:3 0 | XREAD BLOCK 10 STREAMS a:3 b:3 $ $",
        ],
    );
    wait_until_tidy(&site);
}

#[test]
fn transactions_across_shards_answer_as_one_server() {
    let site = three_shards("");
    assert_like_redis(
        &site,
        &[
            "MULTI | SET a:3 1 | INCR b:3 | LPUSH a:3 x | GET c:3 | MGET a:3 b:3 | PING | DEL a:3 b:3 c:3 | EXEC | DBSIZE",
            "MULTI | SET a:3 1 | NOSUCH | SET b:3 1 | EXEC | MGET a:3 b:3",
            "MULTI | SET a:3 1 | SELECT 3 | SET b:3 2 | SET a:3 3 | SELECT 1 | GET a:3 | SELECT 3 | EXEC | MGET a:3 b:3",
            "MULTI | RPUSH a:3 1 2 | LMOVE a:3 b:3 LEFT LEFT | RENAME b:3 c:3 | DBSIZE | BLPOP b:3 c:3 0 | BLPOP b:3 c:3 0 \
             | BLMOVE b:3 c:3 LEFT LEFT 0 | XREAD BLOCK 0 STREAMS b:7 c:7 $ $ | LRANGE a:3 0 -1 | EXEC",
            "MULTI | MSET a:3 1 b:3 2 | KEYS a* | FLUSHALL | SET c:3 3 | DBSIZE | RANDOMKEY | SCAN 0 | FLUSHDB | RANDOMKEY | EXEC",
            "MULTI | SET a:3 1 | PUBLISH nobody m | SET b:3 1 | WAIT 0 0 | SCRIPT EXISTS 00 | HSCAN c:3 0 | COMMAND GETKEYS GET k | EXEC",
            "SET a:3 v PX 4499 | MULTI | RENAME a:3 b:3 | TTL b:3 | SET c:3 v | EXEC | TTL b:3",
            "SET a:3 v PX 4000 | MULTI | COPY a:3 b:3 | GET b:3 | EXEC | WATCH a:3 b:3 | MULTI | SET c:3 v | EXEC",
            "SET c:3 v EX 3141592000 | SET a:3 v PX 4000 | MULTI | COPY a:3 b:3 | GET c:3 | EXEC | EXPIRE c:3 1000 GT",
            "SET a:3 v PX 4900 | MULTI | EXPIRE a:3 200 LT | COPY a:3 b:3 | COPY a:3 c:3 | EXPIRE a:3 100 GT XX \
             | EXPIRE b:3 100 LT | PEXPIRE b:3 1 GT | EXPIRE b:3 100 GT LT | EXPIRE b:3 x GT | EXPIREAT b:3 4000000000 gt \
             | PEXPIREAT c:3 1 LT | EXEC | EXPIRE a:3 50 GT | EXPIRETIME b:3 | EXISTS c:3",
            "SET a:3 v PX 4900 | EVAL \"redis.call('SET', ARGV[1], 1) return redis.call('EXPIRE', ARGV[2], 100, 'GT')\" \
             0 b:3 a:3 | EXPIRE a:3 50 GT",
            "WATCH a:3 b:3 c:3 | MULTI | SET a:3 1 | EXEC | WATCH a:3 | WATCH b:3 | SET b:3 1 | MULTI | SET c:3 1 | EXEC | GET c:3",
            "WATCH a:3 b:3 | MULTI | EXEC | WATCH a:3 b:3 | FLUSHALL | SET a:3 1 | MULTI | EXEC | MULTI | SET a:3 2 | SET b:3 2 | EXEC",
            "WATCH a:3 b:3 | SET a:3 1 | UNWATCH | MULTI | INCR a:3 | INCR b:3 | EXEC",
        ],
    );
    wait_until_tidy(&site);
}

#[test]
fn subscribers_hear_the_events_of_one_server_and_none_of_keyways_own() {
    let (site, plain) = (three_shards("clients.allow_config_set = true"), Node::start());
    let [expected, got] = [plain.address(), site.keyway.address()].map(|address| {
        let [mut subscriber, mut client] = [(); 2].map(|()| Client::connect(&address));
        client.ok("CONFIG SET notify-keyspace-events EA");
        subscriber.call("PSUBSCRIBE __keyevent*");
        client.pipeline([
            "SADD a:3 m",
            "RENAME a:3 b:3",
            "SUNIONSTORE c:3 a:3 b:3",
            "COPY c:3 a:3",
            "SMOVE a:3 b:7 m",
        ]);
        client.ok("MSET {a:3}end 1 {b:3}end 1 {c:3}end 1");
        let mut events = Vec::new();
        while events.iter().filter(|event: &&Vec<String>| event[3].ends_with("end")).count() < 3 {
            events.push(subscriber.reply().texts());
        }
        crate::sorted(events)
    });
    assert_eq!(got, expected);
}

#[test]
fn every_placement_serves_a_transaction_over_many_keys() {
    for algorithm in ["ketama", "modulo"] {
        let site = three_shards(&format!("placement.algorithm = '{algorithm}'"));
        let moves: Vec<_> = (0..20).map(|key| format!("RENAME k{key} k{}", key + 1)).collect();
        assert_like_redis(&site, &[&format!("SET k0 v | MULTI | {} | EXEC | KEYS *", moves.join(" | "))]);
    }
}

#[test]
fn a_database_pin_does_not_keep_a_key_from_moving_to_another_database() {
    let site = three_shards("[[pin]]\nname = 'rest'\ndb = 1");
    assert_like_redis(
        &site,
        &[
            "SET a:3 v EXAT 4000000000 | MOVE a:3 1 | MOVE a:3 1 | SET a:3 w | MOVE a:3 1 | SELECT 1 | GET a:3 | EXPIRETIME a:3",
        ],
    );
}
