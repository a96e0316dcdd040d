"""Reading a shard, whatever its format."""

import re
from itertools import chain
from pathlib import Path

from fedvi_common.data.options import NO_OPTIONS, DataOptions
from fedvi_common.data.readers.layout import DECLARED
from fedvi_common.data.readers.libsvm import looks_like_libsvm, read_libsvm
from fedvi_common.data.readers.source import read_blocks
from fedvi_common.data.readers.table import read_table
from fedvi_common.data.shard import Shard

_PAIR = re.compile(rb"(^|\s)\d+:")


def read_shard(
    path: str | Path, options: DataOptions = NO_OPTIONS, *, expect_table: bool = False
) -> Shard:
    """The content decides between LIBSVM and a table; the file's name plays no part.

    A single column is also LIBSVM rows without features, so it is a table only if one is expected.
    """
    blocks = read_blocks(Path(path))
    head = next(blocks, b"") + next(blocks, b"")
    is_column = expect_table and head.strip() and not _PAIR.search(head)
    if not (head.startswith(DECLARED) or is_column) and looks_like_libsvm(head):
        return read_libsvm(chain([head], blocks), str(path))
    return read_table(chain([head], blocks), str(path), options, 1 if expect_table else 2)
