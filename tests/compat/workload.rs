//! Random requests of every command family, whose replies depend on the data alone.
//!
//! A template is requests separated by `;`, in which these words stand for something random:
//!
//! | word | stands for |
//! | --- | --- |
//! | `@string`, `@list` … | a key of that kind, or now and then of another, under the request's tag |
//! | `@any`, `@same` | a string key under any tag; the key before this one |
//! | `@kin`, `@other` | a key of the same kind as the one before; a key that never exists |
//! | `@weight`, `@weights` | a key for `SORT`, and their pattern |
//! | `%value`, `%member`, `%count`, `%index`, `%score`, `%time`, `%id` | an argument |
//! | `a|b|` | one of the choices, where an empty one is no word and `+` separates words |
//!
//! A leading `~` says that the reply's order is free, and `?` that it differs between servers.

use fastrand::Rng;

use crate::support::Request;

const STRINGS: &[&str] = &[
    "SET @string %value NX|XX|GET|KEEPTTL|EX+5000||",
    "GET|STRLEN|GETDEL|INCR|DECR @string",
    "SETNX|GETSET|APPEND @string %value",
    "SETEX|PSETEX @string 5000000 %value",
    "GETEX @string PERSIST|EX+5000|",
    "INCRBY|DECRBY @string %index",
    "INCRBYFLOAT @string %score",
    "GETRANGE|SUBSTR|BITCOUNT @string %index %index",
    "SETRANGE @string %count %value",
    "MSET|MSETNX @string %value @string %value",
    "MGET @string @string",
    "LCS @short @short LEN|IDX|",
    "APPEND @short %member",
    "SETBIT @string %count 0|1",
    "GETBIT @string %count",
    "BITPOS @string 0|1",
    "BITOP AND|OR|XOR @string @string @string",
    "BITFIELD @string INCRBY u8 %count %index GET i4 0",
    "BITFIELD_RO @string GET u8 %count",
    "PFADD @sketch %member %member",
    "PFCOUNT|PFMERGE @sketch @sketch",
];

const COLLECTIONS: &[&str] = &[
    "HSET|HMSET @hash %member %value %member %value",
    "HSETNX @hash %member %value",
    "HGET|HEXISTS|HSTRLEN|HDEL @hash %member",
    "HMGET @hash %member %member",
    "HINCRBY|HINCRBYFLOAT @hash %member %index",
    "HLEN @hash",
    "~HGETALL|HKEYS|HVALS @hash",
    "~HRANDFIELD @hash 1000",
    "LPUSH|RPUSH|LPUSHX|RPUSHX @list %value %member",
    "LPOP|RPOP @list 2|",
    "LRANGE|LTRIM @list %index %index",
    "LINDEX @list %index",
    "LSET|LREM @list %index %member",
    "LINSERT @list BEFORE|AFTER %member %value",
    "LPOS @list %member COUNT+0|RANK+-1|",
    "LMOVE @list @list LEFT|RIGHT LEFT|RIGHT",
    "RPOPLPUSH @list @list",
    "LMPOP 2 @list @list LEFT COUNT %count",
    "SORT|SORT_RO @list ALPHA DESC| LIMIT+0+3|GET+#|",
    "SORT @list ALPHA STORE @list",
    "SADD|SREM|SMISMEMBER @set %count %count",
    "SISMEMBER @set %count",
    "SCARD @set",
    "SMOVE @set @set %count",
    "SINTERSTORE|SUNIONSTORE|SDIFFSTORE @set @set @set",
    "SINTERCARD 2 @set @set",
    "~SINTER|SUNION|SDIFF @set @set",
    "~SMEMBERS @set",
    "~SPOP|SRANDMEMBER @set 1000",
    "ZADD @zset NX|GT|CH|| %score %member %score %member",
    "ZINCRBY @zset %score %member",
    "ZSCORE|ZMSCORE|ZRANK|ZREVRANK|ZREM @zset %member",
    "ZRANGE|ZREVRANGE|ZRANGEBYSCORE @zset %index %index WITHSCORES|",
    "ZCOUNT|ZREMRANGEBYSCORE|ZREMRANGEBYRANK @zset %index %index",
    "ZLEXCOUNT|ZRANGEBYLEX @zset - +",
    "ZPOPMIN|ZPOPMAX @zset 2|",
    "ZMPOP 2 @zset @zset MIN|MAX",
    "ZUNION|ZINTER|ZDIFF 2 @zset @zset WITHSCORES|",
    "ZUNIONSTORE|ZINTERSTORE @zset 2 @zset @zset WEIGHTS+2+3|AGGREGATE+MAX|",
    "ZRANGESTORE @zset @zset 0 %index",
    "GEOADD @places %score %score %member",
    "GEODIST|GEOPOS|GEOHASH @places %member %member",
    "GEOSEARCH @places FROMLONLAT 0 0 BYRADIUS 900 km ASC WITHCOORD|WITHDIST|",
    "GEORADIUS @places 0 0 900 km STORE @places",
];

const STREAMS: &[&str] = &[
    "XADD @stream MAXLEN+20| %id %member %value",
    "XLEN @stream",
    "XRANGE @stream - + COUNT+3|",
    "XTRIM @stream MAXLEN %count",
    "XREAD COUNT 2 STREAMS @stream @stream 0 0",
    "XGROUP CREATE @stream group 0 MKSTREAM",
    "XREADGROUP GROUP group %member COUNT 2 STREAMS @stream >",
    "XPENDING @stream group",
    "XAUTOCLAIM @stream group %member 0 0 JUSTID",
    "XADD @stream %id f v; XACK @same group 1-1; XDEL @same 1-1",
];

const KEYS: &[&str] = &[
    "TYPE|PERSIST|EXISTS|DEL|UNLINK|TOUCH @string|@hash|@list|@set|@zset",
    "RENAME|RENAMENX|COPY @list @list",
    "COPY @hash @hash DB 1 REPLACE",
    "MOVE @string 0|1|2",
    "OBJECT ENCODING @set",
    "SET @timed v EXAT %time",
    "EXPIREAT @timed %time NX|GT|",
    "EXPIRETIME|PEXPIRETIME|DUMP|PERSIST @timed",
    "EXPIRE|PEXPIRE @string -1|5000000",
];

const SCRIPTS_AND_CONNECTION: &[&str] = &[
    "EVAL \"return {KEYS[1], ARGV[1], redis.call('TYPE', KEYS[2])}\" 2 @string @list %value",
    "EVAL \"return redis.pcall('INCR', KEYS[1])\" 1 @string",
    "EVAL_RO \"redis.setresp(3) return redis.call('ZSCORE', KEYS[1], ARGV[1])\" 1 @zset %member",
    "EVALSHA 4a2267357833227dd98abdedb8cf24b15a986445 1 @string",
    "FCALL push 1 @list %value",
    "PING %value|",
    "ECHO %value",
    "PUBLISH nobody %value",
    "SELECT 0|0|1|2",
];

/// The first makes the `EVALSHA` and the second the `FCALL` above work.
pub const SETUP: [&[&str]; 2] = [
    &["SCRIPT", "LOAD", "return KEYS[1]"],
    &[
        "FUNCTION",
        "LOAD",
        "#!lua name=lists\nredis.register_function('push', function(k, a) return redis.call('RPUSH', k[1], a[1]) end)",
    ],
];

/// What cannot be part of a transaction, or not of one within a slot.
const ON_THEIR_OWN: &[&str] = &[
    "MSET @any %value @any %value @any %value",
    "MGET|DEL|UNLINK|EXISTS|TOUCH @any @any @any @any",
    "RPUSH @list %value; BLPOP|BRPOP @same 0",
    "RPUSH @list %value; BLMOVE @same @list LEFT RIGHT 0",
    "ZADD @zset %score %member; BZPOPMIN|BZPOPMAX @same 0",
    "XADD @stream %id f v; XREAD COUNT 1 BLOCK 0 STREAMS @same 0",
    "WATCH @string; SET|GET @same %value|; MULTI; APPEND @same %member; EXEC|EXEC|DISCARD",
    "WATCH @list; LLEN @same; UNWATCH",
    "SUBSCRIBE news; PING; UNSUBSCRIBE news",
    "PSUBSCRIBE news:*; PUNSUBSCRIBE",
    "?HELLO 2|3",
    "WAIT 0 0",
];

/// What is special only where one request's keys lie on several shards.
const ACROSS: &[&str] = &[
    "MSET @any %value @any %value",
    "MGET|DEL|EXISTS @any @any @list",
    "RENAME|RENAMENX|COPY @string|@hash|@set|@zset|@stream|@timed @kin",
    "COPY @timed @timed DB 0|1|2 REPLACE|",
    "SET @weight %index",
    "SORT|SORT_RO @set BY @weights DESC| GET+#+GET+@weights|LIMIT+1+2|",
    "SORT @set BY @weights GET @weights STORE @list",
    "ZDIFFSTORE|ZUNIONSTORE|ZINTERSTORE @zset 3 @zset @set @zset",
    "ZINTERCARD 2 @zset @zset LIMIT+1|",
    "GEOSEARCHSTORE @zset @places FROMLONLAT 0 0 BYRADIUS 900 km STOREDIST|",
    "BITOP NOT @string @string",
    "XREADGROUP GROUP group %member COUNT 1 NOACK| STREAMS @stream @stream >|0 >",
];

const ACROSS_ON_THEIR_OWN: &[&str] = &[
    "RPUSH @list %value; BLPOP|BRPOP @other @same @list 0",
    "RPUSH @list %value; BLMPOP 0 2 @other @same LEFT COUNT %count",
    "ZADD @zset %score %member; BZPOPMIN|BZPOPMAX @other @same 0",
    "WATCH @list @string; SET|GET @same %value|; MULTI; APPEND @any %member; INCR @any; EXEC",
    "MULTI; BLPOP|BRPOP @list @list 0; BLMOVE @list @list LEFT RIGHT 0; BZMPOP 0 2 @zset @zset MIN; EXEC",
];

/// These see the keys of other clients.
const WHOLE_DATABASE: &[&str] = &["DBSIZE", "~KEYS *|*list*|*[12]", "DBSIZE; FLUSHDB|DBSIZE|DBSIZE|DBSIZE"];

const INTERCHANGEABLE: [&str; 6] = ["string", "hash", "list", "set", "zset", "stream"];

/// How a reply is compared.
#[derive(Clone, Copy, PartialEq)]
pub enum Comparison {
    Exact,
    AnyOrder,
    None,
}

pub struct Step {
    pub args: Vec<Vec<u8>>,
    pub comparison: Comparison,
}

pub struct Workload {
    random: Rng,
    /// Sets this workload's keys apart from those of others.
    seed: u64,
    /// Whether the keys of one request may be in several slots.
    pub crosses_slots: bool,
    templates: Vec<&'static str>,
    queueable: Vec<&'static str>,
    tag: u32,
    last_key: String,
    last_id: u64,
}

impl Workload {
    pub fn new(seed: u64) -> Workload {
        let mut queueable = [STRINGS, COLLECTIONS, STREAMS, KEYS, SCRIPTS_AND_CONNECTION].concat();
        let templates = [&queueable, ON_THEIR_OWN, ON_THEIR_OWN].concat();
        queueable.retain(|template| !template.starts_with('~'));
        let (random, last_key) = (Rng::with_seed(seed), String::new());
        Workload { random, seed, crosses_slots: false, templates, queueable, tag: 0, last_key, last_id: 0 }
    }

    pub fn crossing_slots(mut self) -> Workload {
        self.queueable.extend(ACROSS);
        self.templates.extend([ACROSS, ACROSS, ACROSS_ON_THEIR_OWN].concat());
        Workload { crosses_slots: true, ..self }
    }

    /// For a client that has the databases to itself.
    pub fn alone(mut self) -> Workload {
        self.templates.extend(WHOLE_DATABASE);
        self
    }

    /// Requests with one reply each, which leave no transaction or subscription open.
    pub fn pipeline(&mut self) -> Vec<Step> {
        let mut steps = Vec::new();
        let most = if self.random.bool() { 4 } else { 120 };
        for _ in 0..self.random.usize(1..most) {
            self.tag = self.random_tag();
            if self.random.u8(..12) > 0 {
                let template = *self.random.choice(&self.templates).unwrap();
                self.expand(template, &mut steps);
                continue;
            }
            self.expand("MULTI", &mut steps);
            for _ in 0..self.random.usize(..6) {
                let template = *self.random.choice(&self.queueable).unwrap();
                self.expand(template, &mut steps);
            }
            self.expand("EXEC|EXEC|EXEC|DISCARD", &mut steps);
        }
        steps
    }

    fn expand(&mut self, template: &str, steps: &mut Vec<Step>) {
        let (comparison, requests) = match template.split_at(1) {
            ("~", rest) => (Comparison::AnyOrder, rest),
            ("?", rest) => (Comparison::None, rest),
            _ => (Comparison::Exact, template),
        };
        for request in requests.split(';') {
            let mut args = Vec::new();
            for word in request.args() {
                self.expand_word(str::from_utf8(&word).unwrap(), &mut args);
            }
            // A missing argument, where that cannot unsettle the requests that follow.
            if template == request && args.len() > 1 && self.random.u8(..40) == 0 {
                args.pop();
            }
            steps.push(Step { args, comparison });
        }
    }

    fn expand_word(&mut self, word: &str, args: &mut Vec<Vec<u8>>) {
        if word.contains('|') {
            let choice = self.random.choice(word.split('|').collect::<Vec<_>>()).unwrap();
            return choice.split_terminator('+').for_each(|word| self.expand_word(word, args));
        }
        let text = match word {
            "%value" => return args.push(self.value()),
            "%member" => format!("m{}", self.random.u8(..8)),
            "%count" => self.random.u8(1..12).to_string(),
            "%index" => self.random.i8(-6..9).to_string(),
            "%score" => (f64::from(self.random.i8(-40..40)) / 4.0).to_string(),
            "%time" => self.random.u64(4_000_000_000..4_000_000_100).to_string(),
            "%id" => {
                self.last_id += 1;
                format!("{}-1", self.last_id)
            }
            "@weight" => format!("weight{}:{}", self.seed, self.random.u8(1..12)),
            "@weights" => format!("weight{}:*", self.seed),
            "@other" => format!("missing{}", self.random_tag()),
            "@kin" => self.key(self.last_key.clone().split('{').next().unwrap()),
            _ => word.strip_prefix('@').map_or(word.to_owned(), |kind| self.key(kind)),
        };
        args.push(text.into_bytes());
    }

    fn key(&mut self, kind: &str) -> String {
        if kind != "same" {
            let tag = if kind == "any" || self.crosses_slots { self.random_tag() } else { self.tag };
            let kind = match kind {
                "any" => "string",
                _ if INTERCHANGEABLE.contains(&kind) && self.random.u8(..40) == 0 => {
                    self.random.choice(INTERCHANGEABLE).unwrap()
                }
                _ => kind,
            };
            self.last_key = format!("{kind}{{{}.{tag}}}{}", self.seed, self.random.u8(..2));
        }
        self.last_key.clone()
    }

    fn random_tag(&mut self) -> u32 {
        self.random.u32(..8)
    }

    fn value(&mut self) -> Vec<u8> {
        let length = match self.random.u8(..100) {
            0 => self.random.usize(10_000..40_000),
            1..40 => return self.random.i32(-99..99).to_string().into_bytes(),
            _ => self.random.usize(..24),
        };
        (0..length).map(|_| *self.random.choice(b"ab \r\n$*-\0\xff").unwrap()).collect()
    }
}
