//! The rows of the table: every command of Redis 7, and how keyway serves it.

use super::keys::{Begin, Find, Keys, Spec};
use super::model::Action::*;
use super::model::Effect::{Read, Write};
use super::model::{
    Action, Channel, Command, Effect, Family, Local as L, Merge, Pager, Source, Split as S, Timeout,
};

pub(super) const ONE_NODE: &str = "it concerns a single node; send it to that node";

#[derive(Default)]
pub(super) struct Rows(pub Vec<Command>);

impl Rows {
    /// Adds `commands`, each written as its name, a colon and its arity.
    pub fn add(&mut self, effect: Effect, keys: Keys, action: Action, commands: &str) {
        for (name, arity) in commands.split_whitespace().filter_map(|row| row.split_once(':')) {
            self.0.push(Command {
                name: name.to_owned(),
                family: Family::UNKNOWN,
                row: Family::UNKNOWN.into(),
                arity: arity.parse().expect("an arity in the table"),
                effect,
                admin: false,
                keys: keys.clone(),
                action,
                subcommands: 0..0,
            });
        }
    }

    pub fn keyless(&mut self, action: Action, commands: &str) {
        self.add(Read, Keys::None, action, commands);
    }

    pub fn admin(&mut self, action: Action, commands: &str) {
        let first = self.0.len();
        self.keyless(action, commands);
        self.0[first..].iter_mut().for_each(|command| command.admin = true);
    }
}

pub(super) fn range(first: usize, last: i64, step: usize) -> Spec {
    Spec { begin: Begin::Index(first), find: Find::Range { last, step, share: 1 } }
}

pub(super) fn counted(at: usize) -> Spec {
    Spec { begin: Begin::Index(at), find: Find::Counted { count: 0, first: 1, step: 1 } }
}

fn after(word: &str, from: i64, last: i64, share: usize) -> Spec {
    Spec { begin: Begin::Keyword { word: word.to_owned(), from }, find: Find::Range { last, step: 1, share } }
}

pub(super) fn specs<const N: usize>(specs: [Spec; N]) -> Keys {
    Keys::Specs(specs.into())
}

pub(super) fn all() -> Vec<Command> {
    let mut rows = Rows::default();
    one_key(&mut rows);
    many_keys(&mut rows);
    blocking(&mut rows);
    scripts(&mut rows);
    whole_keyspace(&mut rows);
    pubsub(&mut rows);
    connection(&mut rows);
    refused(&mut rows);
    rows.0
}

fn one_key(rows: &mut Rows) {
    // Redis 7.2 gave ZRANK and ZREVRANK an option, so the node checks their arity.
    let reads = "dump:2 expiretime:2 pexpiretime:2 pttl:2 ttl:2 type:2
        get:2 getrange:4 strlen:2 substr:4 bitcount:-2 bitfield_ro:-2 bitpos:-3 getbit:3
        hexists:3 hget:3 hgetall:2 hkeys:2 hlen:2 hmget:-3 hrandfield:-2 hstrlen:3 hvals:2
        lindex:3 llen:2 lpos:-3 lrange:4
        scard:2 sismember:3 smembers:2 smismember:-3 srandmember:-2
        zcard:2 zcount:4 zlexcount:4 zmscore:-3 zrandmember:-2 zrange:-4 zrangebylex:-4 zrangebyscore:-4
        zrank:-3 zrevrange:-4 zrevrangebylex:-4 zrevrangebyscore:-4 zrevrank:-3 zscore:3
        geodist:-4 geohash:-2 geopos:-2 georadius_ro:-6 georadiusbymember_ro:-5 geosearch:-7
        xlen:2 xpending:-3 xrange:-4 xrevrange:-4";
    let writes = "expire:-3 expireat:-3 persist:2 pexpire:-3 pexpireat:-3 restore:-4 restore-asking:-4
        append:3 decr:2 decrby:3 getdel:2 getex:-2 getset:3 incr:2 incrby:3 incrbyfloat:3 psetex:4 set:-3
        setex:4 setnx:3 setrange:4 bitfield:-2 setbit:4 pfadd:-2 geoadd:-5
        hdel:-3 hincrby:4 hincrbyfloat:4 hmset:-4 hset:-4 hsetnx:4
        linsert:5 lpop:-2 lpush:-3 lpushx:-3 lrem:4 lset:4 ltrim:4 rpop:-2 rpush:-3 rpushx:-3
        sadd:-3 spop:-2 srem:-3
        zadd:-4 zincrby:4 zpopmax:-2 zpopmin:-2 zrem:-3 zremrangebylex:4 zremrangebyrank:4 zremrangebyscore:4
        xack:-4 xadd:-5 xautoclaim:-6 xclaim:-6 xdel:-3 xsetid:-3 xtrim:-4";
    rows.add(Read, Keys::At(1), Forward, reads);
    rows.add(Write, Keys::At(1), Forward, writes);
    rows.add(Read, Keys::At(1), Page(Pager::Members), "hscan:-3 sscan:-3 zscan:-3");

    rows.keyless(Container, "object:-2 xgroup:-2 xinfo:-2");
    let reads = "object|encoding:3 object|freq:3 object|idletime:3 object|refcount:3 memory|usage:-3
        xinfo|consumers:4 xinfo|groups:3 xinfo|stream:-3";
    let writes =
        "xgroup|create:-5 xgroup|createconsumer:5 xgroup|delconsumer:5 xgroup|destroy:4 xgroup|setid:-5";
    rows.add(Read, Keys::At(2), Forward, reads);
    rows.add(Write, Keys::At(2), Forward, writes);
}

fn many_keys(rows: &mut Rows) {
    let all = || specs([range(1, -1, 1)]);
    let two = || specs([range(1, 1, 1)]);
    let pairs = || specs([range(1, -1, 2)]);
    let geo = |from| specs([range(1, 0, 1), after("store", from, 0, 1), after("storedist", from, 0, 1)]);
    rows.add(Read, all(), Split(S::Values), "mget:-2");
    rows.add(Read, all(), Split(S::Sum), "exists:-2 touch:-2");
    rows.add(Write, all(), Split(S::Sum), "del:-2 unlink:-2");
    rows.add(Write, pairs(), Split(S::Pairs), "mset:-3");
    rows.add(Write, pairs(), Forward, "msetnx:-3");
    rows.add(Read, all(), Forward, "pfcount:-2 sdiff:-2 sinter:-2 sunion:-2");
    rows.add(Write, all(), Forward, "pfmerge:-2 sdiffstore:-3 sinterstore:-3 sunionstore:-3");
    rows.add(Read, two(), Forward, "lcs:-3");
    rows.add(Write, two(), Forward, "rename:3 renamenx:3 lmove:5 rpoplpush:3 smove:4");
    rows.add(Write, two(), Forward, "geosearchstore:-8 zrangestore:-5");
    rows.add(Write, specs([range(2, -1, 1)]), Forward, "bitop:-4");
    rows.add(Read, specs([counted(1)]), Forward, "sintercard:-3 zdiff:-3 zinter:-3 zintercard:-3 zunion:-3");
    rows.add(Write, specs([counted(1)]), Forward, "lmpop:-4 zmpop:-4");
    let stores = "zdiffstore:-4 zinterstore:-4 zunionstore:-4";
    rows.add(Write, specs([range(1, 0, 1), counted(2)]), Forward, stores);
    rows.add(Write, geo(6), Forward, "georadius:-6");
    rows.add(Write, geo(5), Forward, "georadiusbymember:-5");
    rows.add(Read, Keys::Sort, Forward, "sort_ro:-2");
    rows.add(Write, Keys::Sort, Forward, "sort:-2");
    rows.add(Write, Keys::Move, Forward, "move:3");
    rows.add(Write, Keys::Copy, Forward, "copy:-3");

    rows.keyless(Multi, "multi:1");
    rows.keyless(Exec, "exec:1");
    rows.keyless(Discard, "discard:1");
    rows.add(Read, all(), Watch, "watch:-2");
    rows.keyless(Local(L::Unwatch), "unwatch:1");
}

fn blocking(rows: &mut Rows) {
    let pops = "blpop:-3 brpop:-3 bzpopmax:-3 bzpopmin:-3";
    let streams = |from| specs([after("streams", from, -1, 2)]);
    rows.add(Write, specs([range(1, -2, 1)]), Block(Timeout::LastSeconds), pops);
    rows.add(Write, specs([range(1, 1, 1)]), Block(Timeout::LastSeconds), "blmove:6 brpoplpush:4");
    rows.add(Write, specs([counted(2)]), Block(Timeout::FirstSeconds), "blmpop:-5 bzmpop:-5");
    rows.add(Read, streams(1), Block(Timeout::BlockOption), "xread:-4");
    rows.add(Write, streams(4), Block(Timeout::BlockOption), "xreadgroup:-7");
    rows.keyless(Wait, "wait:3 waitaof:4");
}

fn scripts(rows: &mut Rows) {
    for (source, name) in [(Source::Body, "eval"), (Source::Sha, "evalsha"), (Source::Function, "fcall")] {
        rows.add(Write, specs([counted(2)]), Script(source), &format!("{name}:-3"));
        rows.add(Read, specs([counted(2)]), Script(source), &format!("{name}_ro:-3"));
    }
    rows.keyless(Container, "script:-2 function:-2");
    rows.keyless(AllShards(Merge::ScriptLoad), "script|load:3");
    rows.keyless(AllShards(Merge::ScriptExists), "script|exists:-3");
    rows.admin(AllShards(Merge::ScriptFlush), "script|flush:-2");
    rows.admin(AllShards(Merge::Kill), "script|kill:2 function|kill:2");
    rows.keyless(AnyShard(Merge::Same), "function|dump:2 function|list:-2 function|stats:2");
    let changes = "function|delete:3 function|flush:-2 function|load:-3 function|restore:-3";
    rows.add(Write, Keys::None, AllShards(Merge::Same), changes);
}

fn whole_keyspace(rows: &mut Rows) {
    rows.keyless(Scan, "scan:-2");
    rows.keyless(AllShards(Merge::Keys), "keys:2");
    rows.keyless(AllShards(Merge::Sum), "dbsize:1");
    rows.keyless(AllShards(Merge::RandomKey), "randomkey:1");
    rows.add(Write, Keys::None, AllShards(Merge::Same), "flushall:-1 flushdb:-1");
    rows.keyless(AllShards(Merge::Info), "info:-1");
    rows.keyless(Container, "config:-2");
    rows.admin(AnyShard(Merge::ConfigGet), "config|get:-3");
    rows.admin(AllShards(Merge::ConfigSet), "config|set:-4");
    rows.admin(AllShards(Merge::ResetStats), "config|resetstat:2");
    rows.keyless(AllShards(Merge::Least), "lastsave:1");
    rows.keyless(AnyShard(Merge::Same), "acl|cat:-2 acl|genpass:-2 lolwut:-1");
    rows.admin(AnyShard(Merge::Same), "module|list:2");
    let commands = "command:-1 command|count:2 command|docs:-2 command|getkeys:-3 command|getkeysandflags:-3
        command|info:-2 command|list:-2";
    rows.keyless(AnyShard(Merge::Same), commands);
    let help =
        "object|help:2 xgroup|help:2 xinfo|help:2 memory|help:2 script|help:2 function|help:2 config|help:2
        command|help:2 client|help:2 pubsub|help:2 slowlog|help:2 acl|help:2";
    rows.keyless(AnyShard(Merge::Same), help);
}

fn pubsub(rows: &mut Rows) {
    for (kind, prefix) in [(Channel::Plain, ""), (Channel::Pattern, "p"), (Channel::Sharded, "s")] {
        rows.keyless(Subscribe(kind), &format!("{prefix}subscribe:-2"));
        rows.keyless(Unsubscribe(kind), &format!("{prefix}unsubscribe:-1"));
    }
    rows.add(Effect::Publish, Keys::None, Publish(Channel::Plain), "publish:3");
    rows.add(Effect::Publish, Keys::None, Publish(Channel::Sharded), "spublish:3");
    rows.keyless(Container, "pubsub:-2");
    let counts =
        "pubsub|channels:-2 pubsub|numpat:2 pubsub|numsub:-2 pubsub|shardchannels:-2 pubsub|shardnumsub:-2";
    rows.keyless(Local(L::PubSub), counts);
}

fn connection(rows: &mut Rows) {
    for (local, commands) in [
        (L::Auth, "auth:-2"),
        (L::Echo, "echo:2"),
        (L::Hello, "hello:-1"),
        (L::Ok, "asking:1 readonly:1 readwrite:1 client|capa:-3 client|no-evict:3"),
        (L::Ping, "ping:-1"),
        (L::Quit, "quit:-1"),
        (L::Reset, "reset:1"),
        (L::Role, "role:1"),
        (L::Select, "select:2"),
        (L::Sentinel, "sentinel:-2"),
        (L::Time, "time:1"),
        (L::WhoAmI, "acl|whoami:2"),
        (L::Caching, "client|caching:3"),
        (L::Tracking, "client|getredir:2 client|tracking:-3 client|trackinginfo:2"),
        (L::ClientReply, "client|reply:3"),
        (L::Client, "client|getname:2 client|id:2 client|info:2 client|setinfo:4 client|setname:3"),
        (L::Cluster, "cluster|info:2 cluster|keyslot:3 cluster|myid:2 cluster|nodes:2"),
        (L::Cluster, "cluster|shards:2 cluster|slots:2"),
    ] {
        rows.keyless(Local(local), commands);
    }
    rows.keyless(Container, "client:-2 slowlog:-2");
    rows.admin(Clients, "client|kill:-3 client|list:-2 client|unblock:-3");
    rows.admin(Local(L::SlowLog), "slowlog|get:-2 slowlog|len:2 slowlog|reset:2 slowlog|victims:-2");
    rows.admin(Local(L::Acl), "acl|dryrun:-4 acl|getuser:3 acl|list:2 acl|users:2");
    rows.admin(Local(L::Monitor), "monitor:1");
}

fn refused(rows: &mut Rows) {
    for (commands, reason) in [
        ("client|no-touch:3 script|debug:3", "clients share their connections to the nodes"),
        ("config|rewrite:2 debug:-2 latency:-2 memory:-2 pfdebug:3 pfselftest:1", ONE_NODE),
        ("acl:-2", "users are set under [clients] in keyway's config"),
        ("acl|log:-2", "keyway keeps no log of denied requests; keyway_errors_total counts them"),
        (
            "bgrewriteaof:1 bgsave:-1 save:1",
            "each node saves by itself; `keyway backup` saves all shards at one moment",
        ),
        (
            "client|pause:-3 client|unpause:2",
            "a proxy can stop neither other proxies nor the nodes' expiry; `keyway switchover` holds clients by itself",
        ),
        ("cluster:-2", "the nodes are no cluster; `keyway shard` and `keyway move` change the shards"),
        (
            "failover:-1 replicaof:3 slaveof:3",
            "keyway sets the nodes' roles; use `keyway switchover` or `keyway replica`",
        ),
        (
            "migrate:-6",
            "a node would send the keys past keyway's routing; use DUMP and RESTORE, or `keyway move`",
        ),
        (
            "module:-2",
            "keyway cannot give a module to nodes that join or restart; load it in each node's config",
        ),
        (
            "psync:-3 replconf:-1 sync:1",
            "each shard has a replication stream of its own; `keyway backup` copies them all",
        ),
        ("shutdown:-1", "a proxy stops at SIGTERM, and a node when that node is told to"),
        ("swapdb:3", "a pin can tie a key's shard to its database, and a move would not follow the swap"),
    ] {
        rows.keyless(Refused(reason), commands);
    }
}
