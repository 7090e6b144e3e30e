"""A Celery or RQ worker that does a job for each line of input. Usage: lasting_worker.py PORT celery|rq

Each line is echoed once its job is done. The worker must be the same process to the end.
"""

import os
import subprocess
import sys
import time

from redis import Redis
from rq import Queue

TIMEOUT = 60
PORT = int(sys.argv[1])
os.environ["REDIS_URL"] = f"redis://127.0.0.1:{PORT}/0"


def celery_job(number):
    from celery_tasks import add

    return add.delay(number, number).get(TIMEOUT)


def rq_job(number):
    job = Queue(connection=Redis(port=PORT)).enqueue("operator.add", number, number)
    deadline = time.monotonic() + TIMEOUT
    while job.return_value(refresh=True) is None and time.monotonic() < deadline:
        time.sleep(0.05)
    return job.return_value()


FRAMEWORKS = {
    "celery": (["celery", "--app", "celery_tasks", "--quiet", "worker", "--concurrency", "1"], celery_job),
    "rq": (["rq.cli", "worker", "--quiet", "--url", os.environ["REDIS_URL"]], rq_job),
}


def main():
    command, do_job = FRAMEWORKS[sys.argv[2]]
    here = os.path.dirname(__file__)
    worker = subprocess.Popen(
        [sys.executable, "-m", *command], cwd=here, stdin=subprocess.DEVNULL, stdout=sys.stderr
    )
    try:
        for number, line in enumerate(sys.stdin, 1):
            assert worker.poll() is None, f"the worker exited with {worker.returncode}"
            assert do_job(number) == 2 * number
            print(line, end="", flush=True)
    finally:
        worker.terminate()
        worker.wait()


main()
