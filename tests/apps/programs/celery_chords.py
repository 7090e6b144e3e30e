"""Many Celery chords, each awaited as it runs. Usage: celery_chords.py PORT COUNT

A result reaches its caller by pub/sub, on a subscription whose confirmation Celery does not wait for.
"""

import os
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor

from celery import Celery, chord

TIMEOUT = 20
CALLERS = 4

if __name__ == "__main__":
    os.environ["REDIS_URL"] = f"redis://127.0.0.1:{sys.argv[1]}/0"
app = Celery("celery_chords", broker=os.environ["REDIS_URL"], backend=os.environ["REDIS_URL"])


@app.task(name="double")
def double(number):
    return 2 * number


@app.task(name="total")
def total(numbers):
    return sum(numbers)


def run_chord(number):
    return chord([double.s(number), double.s(1)])(total.s()).get(TIMEOUT)


def main(count):
    command = [sys.executable, "-m", "celery", "--app", "celery_chords", "--quiet", "worker", "--pool", "solo"]
    worker = subprocess.Popen([*command, "--without-mingle", "--without-gossip"], cwd=os.path.dirname(__file__))
    try:
        with ProcessPoolExecutor(CALLERS) as callers:
            results = list(callers.map(run_chord, range(count)))
    finally:
        worker.terminate()
        worker.wait()
    assert results == [2 * number + 2 for number in range(count)]


if __name__ == "__main__":
    main(int(sys.argv[2]))
