"""Jobs on this machine, each in a new process, so that a crash takes only its own job."""

import contextlib
import os
import pickle
import subprocess
import sys
import time
from collections import deque
from collections.abc import Generator, Iterable

from droid_slam.batch.jobs import LOG_FILE, Job

DEFAULT_CPUS = 2
_POLL_SECONDS = 0.05


def run_locally(jobs: Iterable[Job], workers: int | None, cpus: int | None) -> Generator[Job, None, None]:
    """Yields each job when it has ended. Closing the generator stops those that are running."""
    waiting = deque(jobs)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    workers = workers or max(1, cores // (cpus or DEFAULT_CPUS))
    cpus = cpus or max(1, cores // workers)
    running: dict[int, tuple[Job, subprocess.Popen[bytes]]] = {}
    try:
        while waiting or running:
            for slot in range(workers):
                if waiting and slot not in running:
                    job = waiting.popleft()
                    running[slot] = job, _start(job, cpus, slot)
            time.sleep(_POLL_SECONDS)
            for slot, (job, process) in list(running.items()):
                if (code := process.poll()) is not None:
                    del running[slot]
                    how = (
                        f"was killed by signal {-code}" if code < 0 else f"ended early, with exit code {code}"
                    )
                    job.ended(f"The worker {how}.")
                    yield job
    finally:
        for _, process in running.values():
            process.terminate()
        for _, process in running.values():
            process.wait()


def _start(job: Job, cpus: int, slot: int) -> subprocess.Popen[bytes]:
    with (job.folder / LOG_FILE).open("ab") as log:
        process = subprocess.Popen(
            [sys.executable, "-m", "droid_slam.batch.worker"],
            stdin=subprocess.PIPE,
            stdout=log,
            stderr=log,
            start_new_session=True,  # Ctrl-C reaches it once, from us; a second would cut its saving short
        )
    assert process.stdin is not None
    with contextlib.suppress(BrokenPipeError), process.stdin as pipe:
        pickle.dump((job, cpus, slot), pipe)
    return process
