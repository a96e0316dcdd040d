import time

from fedvi.cli.client_options import JobId, job_json, with_client
from fedvi.cli.options import AsJson
from fedvi.client import Client
from fedvi_server.strict_json import strict_json

_PATIENCE_SECONDS = 5


@with_client
def cancel(job: JobId, client: Client, as_json: AsJson = False) -> None:
    """Cancel a job. `fedvi submit --resume JOB` can still continue it."""
    now = client.cancel(job)
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while now.state == "running" and time.monotonic() < deadline:
        time.sleep(0.1)
        now = client.job(job)
    state = {"running": "will stop after its current iteration", "cancelled": "is cancelled"}
    text = f"Job {job} {state.get(now.state, f'had already {now.state}')}."
    print(strict_json(job_json(now)) if as_json else text)
