"""Distribute runs to this machine's cores or to a Dask cluster, a few at a time."""

import contextlib
import itertools
import math
import multiprocessing
import os
import threading
import time
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from functools import partial
from typing import TYPE_CHECKING

import psutil
from loky import ProcessPoolExecutor, cpu_count

from ad_mesa.sweeps.replicates import Job, Outcome, Task, run_one

if TYPE_CHECKING:
    from distributed import Client

Results = Generator[tuple[Task, Outcome], None, None]

# Runs are the unit of parallel work; threads within one would only compete.
_ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
_DIED = Outcome({"error": "WorkerDied: the process crashed or was killed"})
_IDLE_SECONDS = 60  # a worker process ends after being idle for this long
_thread_state = threading.local()


def _completed(submit: Callable[..., Future], tasks: Iterable[Task], cap: Iterator[int]) -> Results:
    """Yield results as they finish. To bound memory, at most `next(cap)` runs are pending."""
    waiting = iter(tasks)
    running: dict[Future, Task] = {}
    while True:
        for task in itertools.islice(waiting, max(0, next(cap) - len(running))):
            running[submit(task.parameters, task.seed)] = task
        if not running:
            return
        for future in wait(running, timeout=2, return_when=FIRST_COMPLETED).done:
            try:
                outcome = future.result()
            except Exception as error:
                if not isinstance(error, BrokenExecutor) and type(error).__name__ != "KilledWorker":
                    raise
                outcome = _DIED
            yield running.pop(future), outcome


def _exit_with_parent(parent: int) -> None:
    """End a worker whose parent has been killed."""

    def watch() -> None:
        with contextlib.suppress(psutil.Error):
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(1)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


class _Processes:
    """One single-process pool for each worker, so that a crash loses only its own run."""

    def __init__(self, count: int):
        self._slots: list[tuple[ProcessPoolExecutor, Future | None]] = [(None, None)] * count

    def submit(self, job: Job, parameters: dict[str, object], seed: int) -> Future:
        index = next(k for k, (_, last) in enumerate(self._slots) if last is None or last.done())
        pool, last = self._slots[index]
        if last is None or last.exception() is not None:
            watch = partial(_exit_with_parent, os.getpid())
            pool = ProcessPoolExecutor(1, timeout=_IDLE_SECONDS, env=_ONE_THREAD, initializer=watch)
        future = pool.submit(run_one, job, parameters, seed)
        self._slots[index] = pool, future
        return future

    def close(self) -> None:
        for pool, _ in self._slots:
            if pool is not None:
                pool.shutdown(kill_workers=True)


def locally(job: Job, tasks: Iterable[Task], workers: int | None) -> Results:
    """Run on `workers` processes; by default one for each core."""
    count = workers or cpu_count()
    with contextlib.closing(_Processes(count)) as processes:
        yield from _completed(partial(processes.submit, job), tasks, itertools.repeat(count))


def _run_in_subprocess(job: Job, parameters: dict[str, object], seed: int) -> Outcome:
    """Run a task of a Dask worker in a child process that belongs to this thread.

    A crash then takes down neither the worker nor its other runs, and warnings stay with their run.
    """
    if not hasattr(_thread_state, "processes"):
        multiprocessing.current_process().daemon = False  # a daemon process may not have children
        _thread_state.processes = _Processes(1)
    try:
        return _thread_state.processes.submit(job, parameters, seed).result()
    except BrokenExecutor:
        return _DIED


def _cluster_caps(client: "Client") -> Iterator[int]:
    """Yield the number of runs to keep on a cluster, and warn if it has no workers."""
    threads = 0
    has_warned = False
    asked = -math.inf
    while True:
        if time.monotonic() - asked > 1:
            asked = time.monotonic()
            threads = sum(client.nthreads().values())
            if not threads and not has_warned:
                warnings.warn(
                    f"The cluster at {client.scheduler.address} has no workers. The sweep waits "
                    "for one; finished runs are kept if you interrupt it",
                    stacklevel=2,
                )
            has_warned = not threads
        # The minimum keeps a cluster supplied while it grows, or if it scales with its queue.
        yield max(512, 4 * threads)


def on_dask(job: Job, tasks: Iterable[Task], scheduler: "Client | str") -> Results:
    """Run through a Dask client, or through a scheduler at an address."""
    try:
        from distributed import Client
    except ImportError:
        message = "A Dask scheduler needs the dask extra: pip install 'ad-mesa[dask]'"
        raise ImportError(message) from None
    with contextlib.ExitStack() as stack:
        if isinstance(scheduler, Client):
            client = scheduler
        else:
            client = stack.enter_context(Client(scheduler, set_as_default=False))
        executor = client.get_executor(pure=False)
        stack.callback(executor.shutdown, wait=False)  # which cancels what is still running
        submit = partial(executor.submit, _run_in_subprocess, job)
        yield from _completed(submit, tasks, _cluster_caps(client))
