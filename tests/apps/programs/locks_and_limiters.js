// Redlock and a rate limiter, with their own scripts. Usage: locks_and_limiters.js PORT
const assert = require("node:assert/strict");
const Redis = require("ioredis");
const { RateLimiterRedis } = require("rate-limiter-flexible");
const Redlock = require("redlock");

async function main() {
  const redis = new Redis({ host: "127.0.0.1", port: Number(process.argv[2]) });
  const redlock = new Redlock([redis], { retryCount: 0 });
  const limiter = new RateLimiterRedis({ storeClient: redis, points: 1, duration: 60 });

  for (const name of ["one", "two", "three", "four"]) {
    const lock = await redlock.lock(name, 60000);
    await assert.rejects(redlock.lock(name, 60000));
    await (await lock.extend(60000)).unlock();

    assert.equal((await limiter.consume(name)).remainingPoints, 0);
    await assert.rejects(limiter.consume(name), { consumedPoints: 2 });
  }
  await redis.quit();
}

main();
