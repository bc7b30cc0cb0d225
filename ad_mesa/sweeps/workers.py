"""Hand runs to this machine's cores or to a Dask cluster, a few at a time."""

import contextlib
import itertools
import os
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from typing import Any

import loky

from ad_mesa.sweeps.replicates import Job, Outcome, run_one

Task = tuple[dict[str, Any], int, int]  # parameters, replicate, seed

# Runs are the unit of parallel work; threads within one would only compete.
_ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")


def _completed(
    submit: Callable[..., Future], job: Job, tasks: Iterable[Task], window: Callable[[], int]
) -> Iterator[tuple[Task, Outcome]]:
    """Results as they come. Only `window()` runs are under way, so memory stays flat."""
    waiting = iter(tasks)
    running: dict[Future, Task] = {}
    while True:
        for task in itertools.islice(waiting, max(0, window() - len(running))):
            running[submit(run_one, job, task[0], task[2])] = task
        if not running:
            return
        for future in wait(running, timeout=2, return_when=FIRST_COMPLETED).done:
            try:
                outcome = future.result()
            except Exception as error:
                if not isinstance(error, BrokenExecutor) and type(error).__name__ != "KilledWorker":
                    raise
                outcome = Outcome({"error": "WorkerDied: the process crashed or was killed"})
            yield running.pop(future), outcome


def _follow_parent(parent: int) -> None:
    """End a worker whose parent has been killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


class _Processes:
    """A pool of its own for each worker, so that a crash takes down only the run that caused it."""

    def __init__(self, count: int):
        self._slots: list[tuple[Any, Future | None]] = [(None, None)] * count

    def submit(self, *call: Any) -> Future:
        index = next(k for k, (_, last) in enumerate(self._slots) if last is None or last.done())
        pool, last = self._slots[index]
        if last is None or last.exception() is not None:
            pool = loky.ProcessPoolExecutor(
                1, env=_ONE_THREAD, initializer=_follow_parent, initargs=(os.getpid(),)
            )
        future = pool.submit(*call)
        self._slots[index] = pool, future
        return future

    def close(self) -> None:
        for pool, _ in self._slots:
            if pool is not None:
                pool.shutdown(kill_workers=True)


def locally(job: Job, tasks: Iterable[Task], workers: int | None) -> Iterator[tuple[Task, Outcome]]:
    """Run on `workers` processes; by default one for each core."""
    count = workers or loky.cpu_count()
    with contextlib.closing(_Processes(count)) as processes:
        yield from _completed(processes.submit, job, tasks, lambda: count)


def on_dask(job: Job, tasks: Iterable[Task], scheduler: Any) -> Iterator[tuple[Task, Outcome]]:
    """Run through a Dask client, or through a scheduler at an address."""
    try:
        from distributed import Client
    except ImportError:
        raise ImportError(
            "A Dask scheduler needs the dask extra: pip install 'ad-mesa[dask]'"
        ) from None
    with contextlib.ExitStack() as stack:
        client = scheduler
        if not isinstance(scheduler, Client):
            client = stack.enter_context(Client(scheduler, set_as_default=False))
        executor = client.get_executor(pure=False)
        stack.callback(executor.shutdown, wait=False)  # which cancels what is still running
        threads = sum(client.nthreads().values())
        # Enough to fill a cluster that is still growing, or that scales with its queue.
        yield from _completed(executor.submit, job, tasks, lambda: max(512, 4 * threads))
