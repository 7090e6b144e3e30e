"""Celery with a real worker, Redis being its broker and result backend. Usage: celery_tasks.py PORT HOSTNAME"""

import os
import subprocess
import sys

from celery import Celery, chain, chord, group

TIMEOUT = 120

if __name__ == "__main__":
    os.environ["REDIS_URL"] = f"redis://127.0.0.1:{sys.argv[1]}/0"
app = Celery("celery_tasks", broker=os.environ["REDIS_URL"], backend=os.environ["REDIS_URL"])


@app.task(name="add")
def add(a, b):
    return a + b


@app.task(name="total")
def total(numbers):
    return sum(numbers)


@app.task(name="flaky", bind=True)
def flaky(task):
    if task.request.retries == 0:
        raise task.retry(countdown=0.1)
    return task.request.retries


def workload(worker_name):
    assert add.delay(2, 3).get(TIMEOUT) == 5
    assert group(add.s(n, n) for n in range(12))().get(TIMEOUT) == [*range(0, 24, 2)]
    assert chain(add.s(1, 1), add.s(10), add.s(100))().get(TIMEOUT) == 112
    assert chord(add.s(n, 1) for n in range(4))(total.s()).get(TIMEOUT) == 10
    assert add.apply_async((1, 2), priority=6).get(TIMEOUT) == 3
    assert flaky.delay().get(TIMEOUT) == 1
    assert app.control.ping([worker_name], timeout=TIMEOUT) == [{worker_name: {"ok": "pong"}}]


def main(hostname):
    name = f"celery@{hostname}"
    command = [sys.executable, "-m", "celery", "--app", "celery_tasks", "--quiet", "worker", "--hostname", name]
    worker = subprocess.Popen([*command, "--concurrency", "2"], cwd=os.path.dirname(__file__))
    try:
        workload(name)
    finally:
        worker.terminate()
        status = worker.wait()
    assert status == 0, f"the worker exited with {status}"


if __name__ == "__main__":
    main(sys.argv[2])
