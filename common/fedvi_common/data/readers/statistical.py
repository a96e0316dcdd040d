"""The files of Stata, SPSS and SAS, with their value labels and their declared missing codes."""

from pathlib import Path
from typing import Any

from fedvi_common.data.options import DataOptions
from fedvi_common.data.readers.frames import read_frame
from fedvi_common.data.table_shard import TableShard
from fedvi_common.errors import InputError


def read_statistical(path: Path, options: DataOptions, kind: str) -> TableShard:
    """`kind` is the usual ending of such a file's name."""
    try:
        import pyreadstat
    except ImportError:
        raise InputError(
            f"{path} is a .{kind} file, which needs the `formats` extra: pip install '.[formats]' "
            "in fedvi's folder, or pip install pyreadstat"
        ) from None
    chosen: dict[str, Any] = {"output_format": "dict", "encoding": options.encoding}
    read = getattr(pyreadstat, "read_xport" if kind == "xpt" else f"read_{kind}")
    try:
        columns, about = read(str(path), **chosen)
        labels = about.variable_value_labels
        if kind == "sas7bdat" and (catalogue := _catalogue(path)):
            formats = pyreadstat.read_sas7bcat(str(catalogue), **chosen)[1].value_labels
            labels = {name: formats.get(used, {}) for name, used in about.variable_to_label.items()}
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError) as error:
        raise InputError(
            f"{path} cannot be read as a .{kind} file ({error}); copy it again, or name its code "
            "page with --encoding"
        ) from None
    return read_frame(columns, str(path), options, labels)


def _catalogue(path: Path) -> Path | None:
    """SAS keeps the value labels in a file of their own."""
    candidates = path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")
    return next((candidate for candidate in candidates if candidate.is_file()), None)
