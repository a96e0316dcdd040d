from pathlib import Path
from typing import Annotated

from fedvi.cli.options.command import Argument
from fedvi.cli.options.common import AsJson
from fedvi.report.display import console, table
from fedvi.report.terminal import note
from fedvi_common.data.column import listing
from fedvi_common.errors import InputError
from fedvi_common.records import strict_json
from fedvi_common.text import inert
from fedvi_worker.audit import Entry, read_entries
from fedvi_worker.audit_summary import summarised


def audit(
    file: Annotated[Path, Argument("What `fedvi worker --audit` wrote.", "FILE")],
    as_json: AsJson = False,
) -> None:
    """Show each job that a worker has served, and each request that it has refused.

    Examples:
        fedvi audit audit.log
    """
    found = list(read_entries(file))
    entries = [entry for entry in found if isinstance(entry, Entry)]
    if damaged := [str(line) for line in found if isinstance(line, int)]:
        if not entries:
            raise InputError(f"{file} is not an audit log of fedvi's")
        note(f"fedvi: warning: {file} has lines that cannot be read: {listing(damaged)}")
    items = summarised(entries)
    if as_json:
        print(strict_json([vars(item) | {"time": item.time.isoformat()} for item in items]))
        return
    rows = table("Time (UTC)", "Analyst", "Server", "Job", "Model", "Columns", "Outcome")
    for item in items:
        left = f"{item.rounds:,} rounds, {item.numbers:,} numbers" + ", masked" * item.secure_sum
        reason = item.reason + f" ({item.times:,} times)" * (item.times > 1)
        cells = item.analyst, item.server, item.job, item.model, ", ".join(item.columns)
        rows.add_row(f"{item.time:%Y-%m-%d %H:%M:%S}", *map(inert, (*cells, reason or left)))
    console().print(rows if items else "Nobody has asked for anything.")
