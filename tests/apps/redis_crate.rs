//! An everyday workload for the `redis` crate, in both protocols.

use std::collections::{BTreeSet, HashMap};

use redis::{Commands, Connection, RedisResult, Script};

use crate::recipes::recipe;
use crate::support::{Deployment, TIMEOUT};
use crate::workload::assert_nothing_refused_or_misplaced;

#[test]
fn the_redis_crate_runs_unchanged() -> RedisResult<()> {
    for (shards, config) in [(1, ""), (3, recipe("Client libraries"))] {
        let site = Deployment::start(shards, 0, config);
        for options in ["0", "1?protocol=resp3"] {
            let client = redis::Client::open(format!("redis://{}/{options}", site.keyway.address()))?;
            let (mut link, mut other) = (client.get_connection()?, client.get_connection()?);
            values(&mut link)?;
            transfer(&mut link)?;
            messages(&mut link, &mut other)?;
        }
        assert_nothing_refused_or_misplaced(&site.keyway);
    }
    Ok(())
}

fn values(link: &mut Connection) -> RedisResult<()> {
    let pairs: Vec<(String, u32)> = (0..200).map(|number| (format!("item:{number}"), number)).collect();
    let (keys, numbers): (Vec<String>, Vec<u32>) = pairs.iter().cloned().unzip();
    link.mset::<_, _, ()>(&pairs)?;
    assert_eq!(link.mget::<_, Vec<u32>>(&keys)?, numbers);
    assert_eq!(link.scan_match("item:*")?.collect::<RedisResult<BTreeSet<String>>>()?.len(), keys.len());

    let mut pipeline = redis::pipe();
    for key in &keys {
        pipeline.incr(key, 0);
    }
    assert_eq!(pipeline.query::<Vec<u32>>(link)?, numbers);

    let double = Script::new("return 2 * redis.call('GET', KEYS[1])");
    for (key, number) in &pairs[..20] {
        assert_eq!(double.key(key).invoke::<u32>(link)?, 2 * number);
    }

    link.hset_multiple::<_, _, _, ()>("user", &[("name", "ada")])?;
    assert_eq!(link.hgetall::<_, HashMap<String, String>>("user")?["name"], "ada");
    assert_eq!(link.del::<_, usize>(&keys)?, keys.len());
    Ok(())
}

fn transfer(link: &mut Connection) -> RedisResult<()> {
    link.set::<_, _, ()>("account:ada", 100)?;
    let balances: (u32, u32) = redis::transaction(link, &["account:ada"], |link, pipeline| {
        let half = link.get::<_, u32>("account:ada")? / 2;
        pipeline.decr("account:ada", half).incr("account:bob", half).query(link)
    })?;
    assert_eq!(balances, (50, 50));
    Ok(())
}

fn messages(link: &mut Connection, other: &mut Connection) -> RedisResult<()> {
    let mut subscriber = other.as_pubsub();
    subscriber.set_read_timeout(Some(TIMEOUT))?;
    subscriber.subscribe("news")?;
    assert_eq!(link.publish::<_, _, u32>("news", "extra")?, 1);
    assert_eq!(subscriber.get_message()?.get_payload::<String>()?, "extra");
    drop(subscriber);

    link.rpush::<_, _, ()>("inbox", "hello")?;
    assert_eq!(other.blpop::<_, [String; 2]>("inbox", 60.0)?, ["inbox", "hello"]);
    Ok(())
}
