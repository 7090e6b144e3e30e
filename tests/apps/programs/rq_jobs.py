"""RQ with a real worker on three queues. Usage: rq_jobs.py PORT"""

import subprocess
import sys
from datetime import timedelta

from redis import Redis
from rq import Queue, Retry
from rq.job import Job

# A worker takes a minute to exit if the reply to its UNSUBSCRIBE comes before it has told its thread to stop.
TIMEOUT = 90
URL = f"redis://127.0.0.1:{sys.argv[1]}/0"
connection = Redis.from_url(URL)
high, default, low = (Queue(name, connection=connection) for name in ("high", "default", "low"))


def work(*options: str) -> None:
    command = [sys.executable, "-m", "rq.cli", "worker", "--quiet", "--url", URL, "--burst", *options]
    subprocess.run([*command, "high", "default", "low"], check=True, timeout=TIMEOUT)


def statuses(*jobs: Job) -> list[str]:
    return [job.get_status().value for job in jobs]


bulk = low.enqueue_many([Queue.prepare_data("operator.mul", (number, 2)) for number in range(10)])
parent = default.enqueue("operator.add", 1, 2)
child = high.enqueue("operator.neg", 4, depends_on=[parent, bulk[0]])
failing = default.enqueue("operator.truediv", 1, 0, retry=Retry(max=1))
cancelled = high.enqueue("operator.add", 0, 0)
cancelled.cancel()
later = default.enqueue_in(timedelta(seconds=-1), "operator.add", 5, 6)
assert statuses(parent, child, cancelled, later) == ["queued", "deferred", "canceled", "scheduled"]

work("--with-scheduler")
assert [job.return_value(refresh=True) for job in bulk] == [*range(0, 20, 2)]
assert [job.return_value(refresh=True) for job in (parent, child, later)] == [3, -4, 11]
assert statuses(failing, cancelled) == ["failed", "canceled"]
assert default.failed_job_registry.get_job_ids() == [failing.id]

# `empty` is a script that deletes each job's key, and declares none of those.
failing.requeue()
assert default.job_ids == [failing.id]
assert default.empty() == 1
assert not Job.exists(failing.id, connection)
