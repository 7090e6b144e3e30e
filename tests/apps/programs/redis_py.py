"""An everyday workload for redis-py. Usage: redis_py.py standalone|cluster|sentinel PORT"""

import sys
import threading

import redis

HOST = "127.0.0.1"


def values(client):
    assert client.set("py:name", "ada", ex=600)
    assert client.get("py:name") == b"ada"
    assert 0 < client.ttl("py:name") <= 600
    assert client.hset("py:user", mapping={"name": "ada", "age": 36}) == 2
    assert client.hgetall("py:user") == {b"name": b"ada", b"age": b"36"}
    assert client.zadd("py:scores", {"ada": 1.5, "bob": 2}) == 2
    assert client.zscore("py:scores", "ada") == 1.5
    entry = client.xadd("py:log", {"event": "login"})
    assert client.xrange("py:log") == [(entry, {b"event": b"login"})]


def pipelines_and_scans(client):
    keys = [f"py:item:{number}" for number in range(300)]
    pipeline = client.pipeline(transaction=False)
    for key in keys:
        pipeline.set(key, key).get(key)
    assert pipeline.execute()[1::2] == [key.encode() for key in keys]
    assert {key.decode() for key in client.scan_iter("py:item:*")} == set(keys)
    assert client.delete(*keys) == len(keys)


def scripts_and_locks(client):
    double = client.register_script("return redis.call('INCRBY', KEYS[1], 2 * ARGV[1])")
    assert [double(keys=[f"py:double:{number}"], args=[number]) for number in range(20)] == [*range(0, 40, 2)]
    with client.lock("py:lock", timeout=60) as lock:
        assert not client.lock("py:lock").acquire(blocking=False)
        assert lock.extend(10)
        assert lock.reacquire()
    assert not client.exists("py:lock")


def blocking(client):
    popped = []
    waiter = threading.Thread(target=lambda: popped.append(client.blpop("py:inbox", 60)))
    waiter.start()
    client.rpush("py:inbox", "hello")
    waiter.join()
    assert [tuple(pair) for pair in popped] == [(b"py:inbox", b"hello")]


def messages(client):
    subscriber = client.pubsub()
    subscriber.subscribe("py:news")
    assert subscriber.get_message(timeout=60)["type"] == "subscribe"
    assert client.publish("py:news", "extra") == 1
    assert subscriber.get_message(timeout=60)["data"] == b"extra"
    subscriber.close()


def several_keys(client):
    """What a Cluster client refuses by itself."""
    pairs = {f"py:pair:{number}": str(number).encode() for number in range(50)}
    assert client.mset(pairs)
    assert client.mget([*pairs, "py:absent"]) == [*pairs.values(), None]

    # A pipeline is a transaction unless it is told otherwise.
    assert client.pipeline().set("account:ada", 100).set("account:bob", 0).execute() == [True, True]

    def transfer(pipeline):
        balance = int(pipeline.get("account:ada"))
        pipeline.multi()
        pipeline.set("account:ada", balance - 30).incrby("account:bob", 30)

    client.transaction(transfer, "account:ada")
    assert client.mget("account:ada", "account:bob") == [b"70", b"30"]
    assert client.info()["redis_mode" if "redis_mode" in client.info() else "server_mode"] == "standalone"


def main(mode, port):
    if mode == "standalone":
        client = redis.Redis(HOST, port)
    elif mode == "cluster":
        client = redis.RedisCluster(HOST, port)
    else:
        client = redis.Sentinel([(HOST, port)]).master_for("mymaster")
    assert client.ping()
    for workload in [values, pipelines_and_scans, scripts_and_locks, blocking, messages]:
        workload(client)
    if mode != "cluster":
        several_keys(client)


main(sys.argv[1], int(sys.argv[2]))
