"""One process at a time in a folder. The system lifts the lock when the process ends."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from fedvi_common.errors import InputError

_LOCK_FILE = ".fedvi.lock"


@contextmanager
def locked(folder: Path, if_taken: str) -> Iterator[None]:
    with ExitStack() as stack:
        try:
            try:
                _lock_folder(folder, stack)
            except ImportError:  # Windows
                _lock_file(folder.absolute() / _LOCK_FILE, stack)
        except (BlockingIOError, TimeoutError):
            raise InputError(if_taken) from None
        except OSError:
            pass  # some network file systems have no locks
        yield


def _lock_folder(folder: Path, stack: ExitStack) -> None:
    """Every release takes this lock, so a newer server never upgrades a store that is in use."""
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY)
    stack.callback(os.close, descriptor)
    fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _lock_file(path: Path, stack: ExitStack) -> None:
    from filelock import FileLock

    stack.enter_context(FileLock(path, blocking=False, thread_local=False))
