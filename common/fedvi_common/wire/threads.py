"""A thread pool that cannot keep its process alive.

Python waits at exit for the threads of a ThreadPoolExecutor, and neither a running operator nor a
blocking call can be interrupted. With one of those, SIGTERM and Ctrl-C would hang.
"""

import functools
import queue
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")
Task = tuple[Future[Any], Callable[[], Any]]


class DaemonPool(Executor):
    """Every task starts at once, on an idle thread or else a new one."""

    def __init__(self) -> None:
        self._tasks: queue.SimpleQueue[Task | None] = queue.SimpleQueue()
        self._lock = threading.Lock()
        self._idle = 0
        self._open = True

    def submit(self, fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> Future[T]:
        future: Future[T] = Future()
        with self._lock:
            if not self._open:
                raise RuntimeError("the pool is shut down")
            if self._idle:
                self._idle -= 1
            else:
                threading.Thread(target=self._work, daemon=True).start()
            self._tasks.put((future, functools.partial(fn, *args, **kwargs)))
        return future

    def shutdown(self, wait: bool = False, *, cancel_futures: bool = False) -> None:
        """Never waits. Each thread ends when its task has."""
        with self._lock:
            self._open = False
            self._tasks.put(None)

    def _work(self) -> None:
        while self._run(self._tasks.get()):
            pass
        self._tasks.put(None)

    def _run(self, task: Task | None) -> bool:
        if task is None:
            return False
        future, call = task
        try:
            settle = functools.partial(future.set_result, call())
        except BaseException as error:
            settle = functools.partial(future.set_exception, error)
        with self._lock:  # before the result is out, so that the next task finds this thread
            self._idle += 1
        settle()
        return True


def all_at_once(calls: Sequence[Callable[[], T]]) -> list[T]:
    """One that fails need not wait for those after it."""
    with DaemonPool() as pool:
        return [future.result() for future in [pool.submit(call) for call in calls]]
