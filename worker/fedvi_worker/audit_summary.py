"""An audit log as its owner reads it: an item for each job, and one for each kind of refusal."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime

from fedvi_worker.audit import Asker, Entry


@dataclass
class Item:
    time: datetime
    event: str  # "job" or "refusal"
    server: str
    analyst: str
    job: str
    model: str
    columns: tuple[str, ...]
    secure_sum: bool
    rule: str
    reason: str
    rounds: int = 0
    numbers: int = 0
    times: int = 1  # that it was refused


def summarised(entries: Iterable[Entry]) -> list[Item]:
    """A job that changes its model, or drops its masks, gets another item."""
    items: list[Item] = []
    jobs: dict[Asker, Item] = {}
    refusals: dict[tuple[Asker, str], Item] = {}
    for entry in entries:
        item, job = _item(entry), jobs.get(entry.asker)
        if entry.event == "refusal":
            item.model = item.model or (job.model if job else "")
            first = refusals.setdefault((entry.asker, entry.reason), item)
            if first is item:
                items.append(item)
            else:
                first.times += 1
        elif entry.event in ("job", "answer"):
            # An answer comes first only where the log's earlier part has been moved away.
            if job is None or (entry.event == "job" and _heading(item) != _heading(job)):
                job = jobs[entry.asker] = item
                job.event = "job"
                items.append(job)
            job.columns = tuple(dict.fromkeys(job.columns + entry.columns))
            job.rounds += entry.rounds
            job.numbers += entry.numbers
    return items


def _item(entry: Entry) -> Item:
    facts = entry.model, entry.columns, entry.secure_sum, entry.rule, entry.reason
    return Item(entry.time, entry.event, entry.server, entry.analyst, entry.job, *facts)


def _heading(item: Item) -> tuple[str, bool]:
    return item.model, item.secure_sum
