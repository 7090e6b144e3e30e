"""redis-py with its client-side cache. Usage: redis_py_cache.py PORT"""

import sys
import time

import redis
from redis.cache import CacheConfig

address = {"host": "127.0.0.1", "port": int(sys.argv[1]), "decode_responses": True}
cached = redis.Redis(**address, protocol=3, cache_config=CacheConfig())
writer = redis.Redis(**address)
keys = [f"py:cached:{number}" for number in range(30)]


def reads_served():
    return writer.info("commandstats")["cmdstat_get"]["calls"]


def wait_for(value):
    deadline = time.monotonic() + 30
    while any(cached.get(key) != value for key in keys) or cached.mget(keys) != [value] * len(keys):
        assert time.monotonic() < deadline, f"the cache never shows {value}"
        time.sleep(0.01)


for value in ["first", "second"]:
    writer.mset(dict.fromkeys(keys, value))
    cached.ping()
    wait_for(value)
    before = reads_served()
    assert all(cached.get(key) == value for key in keys)
    assert reads_served() == before, "the values did not come from the cache"
cached.mset(dict.fromkeys(keys, "own"))
wait_for("own")
writer.flushall()
wait_for(None)
