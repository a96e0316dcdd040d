"""One process at a time in a folder."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import filelock

from fedvi_common.errors import InputError

LOCK_FILE = ".lock"


@contextmanager
def locked(folder: Path, if_taken: str) -> Iterator[None]:
    """The system lifts the lock when the process ends, so a file that a crash leaves is inert."""
    path = folder.absolute() / LOCK_FILE
    lock = filelock.FileLock(path, blocking=False, thread_local=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise InputError(if_taken) from None
    except OSError as error:
        raise InputError(f"cannot lock {folder}: {error.strerror or error}") from None
    try:
        yield
    finally:
        with suppress(OSError):  # Windows removes no open file, and there the library does it
            path.unlink()
        lock.release()
