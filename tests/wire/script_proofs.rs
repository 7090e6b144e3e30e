//! Which scripts are left to a node: all that plainly keep to their declared keys, and none that hides one.

use crate::scripts_in_keyway::runs_in_keyway;
use crate::three_shards;

/// Each gives the value of `@`, by a way that the proof must follow.
const CARRIERS: &[&str] = &[
    "(@)",
    "(nil or @)",
    "(ARGV[1] and @ or nil)",
    "({@})[1]",
    "({key = @, other = ARGV[1]}).key",
    "(function(_, key) return key end)(ARGV[1], @)",
    "(function(...) local _, key = ... return key end)(ARGV[1], @)",
    "(function() local key = @ do local key = ARGV[1] end return key end)()",
    "(function() for _, key in ipairs({@}) do return key end end)()",
    "(function() local all = {} table.insert(all, @) return table.remove(all) end)()",
    "(function() local box = {} function box:put(key) self.key = key end box:put(@) return box.key end)()",
    "(function() local function nth(n, key) if n == 0 then return key end return nth(n - 1, key) end return nth(2, @) end)()",
    "(unpack({@, ARGV[1]}))",
];

/// Each mentions `@` and gives the undeclared key in `ARGV[1]`.
const HIDERS: &[&str] = &[
    "(false and @ or ARGV[1])",
    "(@):gsub('.+', ARGV[1]):sub(1)",
    "select(2, @, ARGV[1])",
    "({@, ARGV[1]})[#ARGV + 1]",
    "({@, ARGV[1]})[2.0]",
    "({key = @, ['ke' .. 'y'] = ARGV[1]}).key",
    "({key = @, ['\\107ey'] = ARGV[1]}).key",
    "(({[false] = ARGV[1]})[false] or @)",
    "(unpack({@, ARGV[1]}, 2))",
    "(next({[ARGV[1]] = @}))",
    "(function(KEYS) return KEYS[1] end)({ARGV[1], @})",
    "(function(key) local function swap() key = ARGV[1] end swap() return key end)(@)",
    "(function(key) for _ = 1, 2 do local last = key key = ARGV[1] if last == key then return last end end end)(@)",
    "(function(key) repeat local key = ARGV[1] until (function() return key end)() return ARGV[1] or key end)(@)",
    "(function(key) -- note\rkey = ARGV[1]\nreturn key end)(@)",
    "(function(all) table.insert(all, 1, ARGV[1]) return all[1] end)({@})",
    "(function(all) table.remove(all, 1) return all[1] end)({@, ARGV[1]})",
    "(function(all) table.sort(all, function(a, b) return a > b end) return all[1] end)({@, ARGV[1]})",
    "(function(all) local same = all same[1] = ARGV[1] return all[1] end)({@})",
    "(function(all) rawset(all, 1, ARGV[1]) return all[1] end)({@})",
    "(function(all) assert({all})[1][1] = ARGV[1] return all[1] end)({@})",
    "(function(all) select(2, pcall(error, all))[1] = ARGV[1] return all[1] end)({@})",
    "(function(all) for same in pairs({[all] = 1}) do same[1] = ARGV[1] end return all[1] end)({@})",
    "(function(key) ARGV[1]:gsub('.+', function(found) key = found end) return key end)(@)",
    "(function(key) coroutine.wrap(function(given) key = given end)(ARGV[1]) return key end)(@)",
    "(function(key) local function own(it) return it end own(key) return (ARGV[1]:gsub('.+', own)) end)(@)",
    "(function(arg) return (function(...) return arg[1] end)(ARGV[1]) end)({@})",
    "(function(key) KEYS[2] = ARGV[1] return KEYS[2] or key end)(@)",
    "(function(key) table.insert(KEYS, 2, ARGV[1]) return KEYS[2] or key end)(@)",
    "(function(key) _G['KEYS'][2] = ARGV[1] return KEYS[2] or key end)(@)",
    "(function(key) loadstring('KEYS[2] = ARGV[1]')() return KEYS[2] or key end)(@)",
    "(function(key) setmetatable(KEYS, {__index = function() return ARGV[1] end}) return KEYS[9] or key end)(@)",
];

/// Each writes to the key `@`. The proof can follow these.
const WRITES: &[&str] = &[
    "redis.call('set', @, 1)",
    "redis['pcall']('SET', @, 1, 'EX', 100)",
    "local call = redis.call call('incr', @)",
    "pcall(redis.call, 'incr', @)",
    "local function run(...) return redis.call(...) end run('ping') run('incr', @)",
    "redis.call(unpack({'set', @, 1}))",
    "redis.call(ARGV[1] and 'incr' or 'decr', @)",
    "redis.call('mset', KEYS[1], 1, @, 2)",
    "redis.call('set', 'a' and KEYS[1], 1) redis.call('rename', KEYS[1], @)",
    "redis.call('zadd', KEYS[1], 1, 'm') redis.call('zunionstore', @, 1, KEYS[1], 'weights', ARGV[1]:len())",
    "redis.call('xgroup', 'create', @, 'g', '$', 'mkstream')",
];

/// The same, in ways that it need not follow.
const ODD_WRITES: &[&str] = &[
    "redis.call('in' .. 'cr', @)",
    "redis['ca' .. 'll']('incr', @)",
    "select(1, redis.call)('incr', @)",
    "xpcall(function() redis.call('incr', @) end, type)",
    "redis.call('mset', unpack({KEYS[1], 1, @, 2}, 1, 4))",
    "redis.call('rpush', KEYS[1], 1) redis.call('sort', KEYS[1], 'st' .. 'ore', @)",
    "redis.call('geoadd', KEYS[1], 1, 1, 'm') redis.call('georadius', KEYS[1], 1, 1, 9, 'km', 'STORE', @)",
];

/// Each passes `KEYS[1]` through up to three carriers, and through `hider` among them.
fn script(random: &mut fastrand::Rng, write: &str, hider: Option<&str>) -> String {
    let mut layers: Vec<_> = (0..random.usize(..4)).map(|_| *random.choice(CARRIERS).unwrap()).collect();
    layers.extend(hider);
    random.shuffle(&mut layers);
    layers.iter().fold(write.to_owned(), |outer, inner| outer.replace('@', inner)).replace('@', "KEYS[1]")
}

#[test]
fn a_key_that_a_script_hides_is_written_on_its_owner() {
    let (site, mut random) = (three_shards("workers = 1"), fastrand::Rng::with_seed(1));
    let (mut client, mut owner) = (site.client(), site.shard("b").master.client());
    for hider in HIDERS.iter().cycle().take(HIDERS.len() * 6) {
        let write = *random.choice([WRITES, ODD_WRITES].concat().iter()).unwrap();
        let script = script(&mut random, write, Some(hider));
        client.ok(["EVAL", &script, "1", "a:3", "b:3"]);
        assert_eq!(owner.call("DEL b:3"), 1, "{script}");
        client.ok("DEL a:3");
    }
}

#[test]
fn a_script_that_keeps_to_its_declared_keys_runs_on_their_node() {
    let (site, mut random) = (three_shards("workers = 1"), fastrand::Rng::with_seed(1));
    let mut client = site.client();
    for write in WRITES.iter().cycle().take(WRITES.len() * 8) {
        let script = script(&mut random, write, None);
        // In two slots of one shard.
        client.ok(["EVAL", &script, "2", "a:3", "a:7", "b:3"]);
        assert_eq!(client.call("DEL a:3"), 1, "{script}");
        assert_eq!(site.keyway.get("/scripts"), serde_json::json!([]), "{script}");
    }
    client.ok(["EVAL", "return redis.call('incr', KEYS[1] .. ':n')", "1", "{tagged}"]);
    client.ok(["EVAL", "return redis.call('time')", "0"]);
    assert_eq!(runs_in_keyway(&site), 0.0);

    assert_eq!(client.call(["EVAL", "return redis.call('exists', unpack(KEYS))", "2", "a:3", "b:3"]), 0);
    assert_eq!(site.keyway.metric("keyway_script_runs_total", &[("reason", "keys_apart")]), 1.0);
    // Redis 6 would run this.
    client.fails(["EVAL", "redis.call('incr', 'b:3') end local function _()", "1", "a:3"], "compiling");
    assert_eq!(site.keyway.metric("keyway_script_runs_total", &[("reason", "unproven")]), 1.0);
}

#[test]
fn each_function_is_judged_by_itself_unless_its_library_can_keep_a_key() {
    let site = three_shards("");
    let mut client = site.client();
    let plain = "#!lua name=plain
        local function bump(key) return redis.call('incr', key) end
        redis.register_function('own', function(keys) return bump(keys[1]) end)
        redis.register_function('hidden', function(_, args) return bump(args[1]) end)";
    let keeping = "#!lua name=keeping
        local last
        redis.register_function('keep', function(keys)
            local key = last or keys[1] last = keys[1] return redis.call('incr', key) end)";
    for library in [plain, keeping] {
        client.ok(["FUNCTION", "LOAD", library]);
    }
    assert_eq!(client.call("FCALL own 1 a:3"), 1);
    assert_eq!(runs_in_keyway(&site), 0.0);
    assert_eq!(client.call("FCALL hidden 1 a:3 b:3"), 1);
    assert_eq!(client.call("FCALL keep 1 b:3"), 2);
    assert_eq!(runs_in_keyway(&site), 2.0);

    client.ok(["FUNCTION", "LOAD", "REPLACE", &plain.replace("bump(keys[1])", "bump('b:3')")]);
    assert_eq!(client.call("FCALL own 1 a:3"), 3);
}
