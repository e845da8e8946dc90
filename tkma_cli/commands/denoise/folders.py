"""What is worth doing for many files that would not be for one. Their sizes on disk decide."""

import math
from collections.abc import Sequence

from tkma_cli.commands.common.batch import Job
from tkma_cli.outofcore.route import Resources
from tkma_cli.runtime.memory import available_memory
from tkma_cli.runtime.threads import count_cores

# Looking for a hint costs as much as solving a small image, and a folder's files are mostly alike.
HINTED_FILES = 4
# This many files, with this many bytes in all, repay loading the kernels or starting a process.
_FEWEST_FILES, _FEWEST_BYTES = 8, 2**18
# A larger file keeps all threads busy by itself.
_SMALL_FILE_BYTES = 2**21
# What a process may need for a small file that is well compressed.
_PROCESS_BYTES = 10**9


def repay_loading(jobs: Sequence[Job]) -> bool:
    return len(jobs) >= _FEWEST_FILES and sum(map(_size, jobs)) >= _FEWEST_BYTES


def count_processes(jobs: Sequence[Job], resources: Resources) -> int:
    """Threads do not help with small images, on which Python's own work is most of the time."""
    is_free = resources.memory is None and resources.scheduler is None
    if not (is_free and repay_loading(jobs) and max(map(_size, jobs)) <= _SMALL_FILE_BYTES):
        return 1
    cores = min(resources.threads or count_cores(), count_cores())
    return max(1, min(cores, len(jobs) // _FEWEST_FILES, available_memory() // _PROCESS_BYTES))


def _size(job: Job) -> float:
    """A store or a pipe may hold any amount. A file that cannot be read fails in its turn."""
    try:
        return job.source.stat().st_size if job.source.is_file() else math.inf
    except OSError:
        return 0
