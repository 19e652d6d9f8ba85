"""Jobs on a Ray cluster, one task each. Its nodes must see the inputs and outputs under the same paths."""

import logging
import os
import socket
from collections.abc import Generator, Iterable
from typing import Any
from urllib.parse import urlsplit

from droid_slam.batch.jobs import Job
from droid_slam.batch.local import DEFAULT_CPUS
from droid_slam.batch.worker import execute
from droid_slam.errors import DroidSlamError
from droid_slam.extras import import_extra

logger = logging.getLogger(__name__)

_RETRIES = 1  # after a worker's death; a job that fails by itself is not tried again
_CONNECT_SECONDS = 5


def run_on_ray(
    jobs: Iterable[Job], address: str, cpus: int | None, gpus: float
) -> Generator[Job, None, None]:
    """Yields each job when it has ended. Closing the generator stops those that are running."""
    ray = _connect(address)
    try:
        nodes = [node["Resources"] for node in ray.nodes() if node["Alive"]]
        cpus = cpus or min(DEFAULT_CPUS, int(max(node.get("CPU", 0) for node in nodes)) or DEFAULT_CPUS)
        if not any(node.get("CPU", 0) >= cpus and node.get("GPU", 0) >= gpus for node in nodes):
            logger.warning(
                "No node has %d CPUs and %g GPUs; waiting for one to join the cluster.", cpus, gpus
            )
        task = ray.remote(num_cpus=cpus, num_gpus=gpus, max_calls=1, max_retries=_RETRIES)(execute)
        running = {task.options(name=job.folder.name).remote(job, cpus): job for job in jobs}
        while running:
            (ended,), _ = ray.wait(list(running))
            job = running.pop(ended)
            try:
                ray.get(ended)
                job.ended("The worker's output did not arrive: all nodes must share the output folder.")
            except ray.exceptions.RayError as error:
                cause = getattr(error, "cause", error)
                job.ended(f"{type(cause).__name__}: {cause}")
            yield job
    finally:
        ray.shutdown()


def _connect(address: str) -> Any:
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    ray = import_extra("ray", "A batch on a cluster")
    try:
        parts = urlsplit(address if "://" in address else f"//{address}")
        if parts.port:  # Ray itself would keep trying for minutes
            socket.create_connection((parts.hostname, parts.port), _CONNECT_SECONDS).close()
        ray.init(address, logging_level=logging.ERROR, log_to_driver=False)
    except (OSError, RuntimeError, ValueError) as error:
        reason = str(error).partition("\n")[0].rstrip(".")
        raise DroidSlamError(f"Cannot use the Ray cluster at {address}: {reason}.") from error
    return ray
