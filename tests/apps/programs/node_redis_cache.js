// node-redis with its client-side cache. Usage: node_redis_cache.js PORT
const assert = require("node:assert/strict");
const { createClient, BasicClientSideCache } = require("redis");

const socket = { host: "127.0.0.1", port: Number(process.argv[2]) };
const keys = Array.from({ length: 30 }, (_, number) => `js:cached:${number}`);

async function main() {
  const cache = new BasicClientSideCache({ recordStats: true });
  const cached = await createClient({ socket, RESP: 3, clientSideCache: cache }).connect();
  const writer = await createClient({ socket }).connect();
  const write = (client, value) => client.mSet(keys.map((key) => [key, value]));

  async function shows(value) {
    // Its reply comes behind the invalidations for all earlier writes.
    await cached.ping();
    const expected = keys.map(() => value);
    assert.deepEqual(await Promise.all(keys.map((key) => cached.get(key))), expected);
    assert.deepEqual(await cached.mGet(keys), expected);
  }

  for (const [client, value] of [[writer, "first"], [writer, "second"], [cached, "own"]]) {
    await write(client, value);
    await shows(value);
    const { hitCount } = cache.stats();
    await shows(value);
    assert.equal(cache.stats().hitCount - hitCount, keys.length + 1);
  }
  await writer.flushAll();
  await shows(null);
  await Promise.all([cached.close(), writer.close()]);
}

main();
