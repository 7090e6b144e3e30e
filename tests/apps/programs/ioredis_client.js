// An everyday workload for ioredis. Usage: ioredis_client.js standalone|cluster|sentinel PORT
const assert = require("node:assert/strict");
const { once } = require("node:events");
const { Redis, Cluster } = require("ioredis");

const mode = process.argv[2];
const address = { host: "127.0.0.1", port: Number(process.argv[3]) };

function connect() {
  const client = {
    standalone: () => new Redis(address),
    cluster: () => new Cluster([address]),
    sentinel: () => new Redis({ sentinels: [address], name: "mymaster" }),
  }[mode]();
  // A Cluster client gives its discovery one second, which a busy machine misses, and then tries again.
  return client.on("error", (error) => error.name === "ClusterAllFailedError" || assert.ifError(error));
}

/** The replies of a pipeline or transaction, none of which may be an error. */
async function replies(batch) {
  return (await batch.exec()).map(([error, reply]) => (assert.ifError(error), reply));
}

async function values(client) {
  assert.equal(await client.set("js:name", "ada", "EX", 600), "OK");
  assert.equal(await client.get("js:name"), "ada");
  await client.hset("js:user", { name: "ada", age: 36 });
  assert.deepEqual({ ...(await client.hgetall("js:user")) }, { name: "ada", age: "36" });
  const bytes = Buffer.from([0, 255, 13, 10]);
  await client.set("js:bytes", bytes);
  assert.deepEqual(await client.getBuffer("js:bytes"), bytes);
  assert.deepEqual(await replies(client.multi().incr("js:{7}:hits").sadd("js:{7}:seen", "ada")), [1, 1]);
}

async function scripts(client) {
  client.defineCommand("double", { numberOfKeys: 1, lua: "return redis.call('INCRBY', KEYS[1], 2 * ARGV[1])" });
  for (let number = 0; number < 20; number++) {
    assert.equal(await client.double(`js:double:${number}`, number), 2 * number);
  }
}

async function blockingAndMessages(client) {
  const other = connect();
  const popped = other.blpop("js:inbox", 60);
  await client.rpush("js:inbox", "hello");
  assert.deepEqual(await popped, ["js:inbox", "hello"]);

  await other.psubscribe("js:news:*");
  const heard = once(other, "pmessage");
  assert.equal(await client.publish("js:news:tech", "extra"), 1);
  assert.deepEqual(await heard, ["js:news:*", "js:news:tech", "extra"]);
  await other.quit();
}

/** What a Cluster client refuses by itself. */
async function severalKeys(client) {
  const keys = Array.from({ length: 300 }, (_, number) => `js:item:${number}`);
  await replies(client.pipeline(keys.map((key) => ["set", key, key])));
  assert.deepEqual(await client.mget(keys), keys);
  const scanned = await client.scanStream({ match: "js:item:*" }).toArray();
  assert.deepEqual(new Set(scanned.flat()), new Set(keys));
  assert.equal(await client.unlink(keys), keys.length);

  await client.set("account:eve", 100);
  await client.watch("account:eve");
  assert.deepEqual(await replies(client.multi().decrby("account:eve", 30).incrby("account:joe", 30)), [70, 30]);
}

async function main() {
  const client = connect();
  await values(client);
  await scripts(client);
  await blockingAndMessages(client);
  if (mode !== "cluster") await severalKeys(client);
  await client.quit();
}

main();
