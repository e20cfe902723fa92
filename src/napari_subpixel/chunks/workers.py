"""Run independent tasks on local threads or on a cluster, holding only a few at a time."""

import sys
import threading
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import closing
from typing import Any, TypeVar

from dask.system import CPU_COUNT

from .._kernels import using_cores
from .._steps import Steps, finish

R = TypeVar("R")
#: A generator function and its arguments, all of which can be sent to a cluster.
Task = tuple[Callable[..., Steps[R]], tuple[Any, ...]]
_POLL_SECONDS = 0.05


def distribute(
    count: int,
    prepare: Callable[[int], Task[R] | None],
    deliver: Callable[[int, R], None],
    *,
    locally: bool = False,
) -> Steps[None]:
    """Prepare, run and deliver each numbered task. A task prepared as None is already done.

    Preparing and delivering happen in this process, on several threads, so a cluster's workers
    need no access to the files. Closing the generator stops each task at its next step.
    """
    client = None if locally else active_client()
    slots = 2 * max(sum(client.nthreads().values()), 1) if client else CPU_COUNT
    threads = max(min(slots, count), 1)
    numbers, lock, stop = iter(range(count)), threading.Lock(), threading.Event()
    done = [0.0] * threads

    def serve(thread: int) -> None:
        while not stop.is_set():
            with lock:
                number = next(numbers, None)
            if number is None:
                return
            before, task = done[thread], prepare(number)
            if task is not None:
                steps = _remotely(client, task) if client else task[0](*task[1])
                with closing(steps), using_cores(CPU_COUNT // threads):
                    try:
                        while not stop.is_set():
                            done[thread] = before + next(steps)
                    except StopIteration as end:
                        deliver(number, end.value)
            done[thread] = before + 1

    with ThreadPoolExecutor(threads, "subpixel-task") as pool:
        try:
            running = {pool.submit(serve, thread) for thread in range(threads)}
            while running:
                ended, running = wait(running, _POLL_SECONDS, FIRST_EXCEPTION)
                for future in ended:
                    future.result()
                yield sum(done) / max(count, 1)
        finally:
            stop.set()


def collect(
    count: int, prepare: Callable[[int], Task[R]], *, locally: bool = False
) -> Steps[list[R]]:
    """Return the results of numbered tasks, in order."""
    results: dict[int, R] = {}
    yield from distribute(count, prepare, results.__setitem__, locally=locally)
    return [results[number] for number in range(count)]


def active_client() -> Any:
    """Return the dask client, if there is one."""
    if "distributed" not in sys.modules:
        return None
    try:
        return sys.modules["distributed"].default_client()
    except ValueError:
        return None


class _Sealed:
    """Keeps dask from searching a task's arguments for keys."""

    def __init__(self, task: Task[Any]) -> None:
        self.task = task

    def __call__(self) -> Any:
        return finish(self.task[0](*self.task[1]))


def _remotely(client: Any, task: Task[R]) -> Steps[R]:
    """The scheduler keeps the task's inputs, so it can run it again if a worker dies."""
    future = client.submit(_Sealed(task), pure=False)
    finished = threading.Event()
    future.add_done_callback(lambda _: finished.set())
    try:
        while not finished.wait(_POLL_SECONDS):
            yield 0.0
        return future.result()
    finally:
        future.release()
