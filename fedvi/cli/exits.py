"""Each failure that a user can act on, as its message and its exit code."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NoReturn

from fedvi.report.terminal import note
from fedvi_common.errors import FedviError, InputError


@contextmanager
def failures_as_exits() -> Iterator[None]:
    try:
        yield
    except FedviError as error:
        _exit(str(error), error.exit_code)
    except KeyboardInterrupt as interrupt:
        _exit(str(interrupt) or "cancelled", FedviError.exit_code)
    except MemoryError:
        _exit("out of memory; use fewer nodes on this machine, or smaller shards", 1)
    except BrokenPipeError:
        # The reader has left, as `head` does. Python would complain again as it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise SystemExit(FedviError.exit_code) from None
    except OSError as error:
        _exit(str(error), InputError.exit_code)


def _exit(message: str, code: int) -> NoReturn:
    note(f"fedvi: {message}")
    raise SystemExit(code) from None
