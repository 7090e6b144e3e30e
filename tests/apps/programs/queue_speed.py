"""Adds and works off jobs for a while, and prints the jobs a second.

Usage: queue_speed.py celery|rq|rq-simple PORT SECONDS
"""

import os
import subprocess
import sys
import time

from redis import Redis
from rq import Queue

TIMEOUT = 60
BATCH = 20
PORT = int(sys.argv[2])
os.environ["REDIS_URL"] = f"redis://127.0.0.1:{PORT}/0"
queue = Queue(connection=Redis(port=PORT))


def celery_batch() -> None:
    from celery_tasks import add

    results = [add.delay(number, 1) for number in range(BATCH)]
    assert [result.get(TIMEOUT) for result in results] == [*range(1, BATCH + 1)]


def rq_batch() -> None:
    jobs = [queue.enqueue("operator.add", number, 1) for number in range(BATCH)]
    assert jobs[-1].latest_result(timeout=TIMEOUT).return_value == BATCH


RQ = ["rq.cli", "worker", "--quiet", "--url", os.environ["REDIS_URL"]]
FRAMEWORKS = {
    "celery": (["celery", "--app", "celery_tasks", "--quiet", "worker", "--concurrency", "2"], celery_batch),
    "rq": (RQ, rq_batch),
    "rq-simple": ([*RQ, "--worker-class", "rq.SimpleWorker"], rq_batch),
}


def main() -> None:
    command, batch = FRAMEWORKS[sys.argv[1]]
    worker = subprocess.Popen([sys.executable, "-m", *command], cwd=os.path.dirname(__file__), stdout=sys.stderr)
    try:
        batch()
        start, done = time.monotonic(), 0
        while not done or time.monotonic() - start < float(sys.argv[3]):
            batch()
            done += BATCH
        print(done / (time.monotonic() - start))
    finally:
        worker.terminate()
        worker.wait()


main()
