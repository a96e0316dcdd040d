import time

from fedvi.cli.jobs import job_json
from fedvi.cli.options.client import Connected, JobId
from fedvi.cli.options.common import AsJson
from fedvi_common.records import strict_json

_PATIENCE_SECONDS = 5


def cancel(job: JobId, client: Connected, as_json: AsJson = False) -> None:
    """Cancel a job. `fedvi submit --resume JOB` can still continue it.

    Examples:
        fedvi cancel 3f9a1c07b2de
    """
    now = client.cancel(job)
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while now.state == "running" and time.monotonic() < deadline:
        time.sleep(0.1)
        now = client.job(job)
    state = {"running": "will stop after its current iteration", "cancelled": "is cancelled"}
    text = f"Job {job} {state.get(now.state, f'had already {now.state}')}."
    print(strict_json(job_json(now)) if as_json else text)
