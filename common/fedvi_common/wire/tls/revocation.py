"""The list of revoked kits, which lies in a kit's folder and is read again whenever it changes.

Each line has a name, and then the fingerprints of the certificates that were issued to that name
afterwards. Every other certificate of that name is revoked, even one that nobody remembers.
"""

import logging
import re
from collections.abc import Callable, Mapping
from pathlib import Path

from fedvi_common.errors import InputError
from fedvi_common.files.formats import check_format
from fedvi_common.wire.tls.certificate import fingerprint

log = logging.getLogger(__name__)

REVOKED_FILE = "revoked.txt"
REVOKED_FORMAT = 1

Revoked = dict[str, list[str]]


def read_revoked(folder: Path) -> Revoked:
    path = folder / REVOKED_FILE
    try:
        heading, *lines = path.read_text("utf-8-sig", "replace").splitlines() or [""]
    except FileNotFoundError:
        return {}
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    found = re.fullmatch(r"# fedvi revoked kits (\d{1,9})\s*", heading)
    check_format(int(found[1]) if found else None, REVOKED_FORMAT, str(path))
    return {words[0]: words[1:] for words in map(str.split, lines) if words}


def revoked_text(revoked: Mapping[str, list[str]]) -> bytes:
    lines = [" ".join([name, *later]) for name, later in revoked.items()]
    return "\n".join([f"# fedvi revoked kits {REVOKED_FORMAT}", *lines, ""]).encode()


class RevocationList:
    def __init__(self, folder: Path) -> None:
        self._folder = folder.absolute()
        self._stamp, self._revoked = self._current_stamp(), read_revoked(self._folder)

    def now(self) -> Revoked:
        """A file that is damaged, or half copied, leaves the last good list in force."""
        if (stamp := self._current_stamp()) != self._stamp:
            try:
                self._revoked = read_revoked(self._folder)
            except InputError as error:
                log.error("%s", error)
            self._stamp = stamp
        return self._revoked

    def covers(self, name: str, der: Callable[[], bytes]) -> bool:
        later = self.now().get(name)
        return later is not None and fingerprint(der()) not in later

    def _current_stamp(self) -> tuple[int, ...]:
        try:
            status = (self._folder / REVOKED_FILE).stat()
        except OSError:
            return ()
        return status.st_ino, status.st_mtime_ns, status.st_size
