from fedvi.cli.jobs import claim
from fedvi.cli.options.client import Connected, JobId
from fedvi.cli.options.common import AsJson, Out
from fedvi.cli.outcome import deliver
from fedvi.client import fetch


def result(job: JobId, client: Connected, out: Out = None, as_json: AsJson = False) -> None:
    """Fetch a job's result. With --out, save it for `fedvi predict` and `fedvi report`.

    Examples:
        fedvi result 3f9a1c07b2de --out run
    """
    with claim(out) as folder:
        deliver(*fetch(client, client.job(job)), folder, as_json)
