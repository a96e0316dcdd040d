from fedvi.cli.client_options import JobId, claim, with_client
from fedvi.cli.options import AsJson, Out
from fedvi.cli.outcome import deliver
from fedvi.client import Client, fetch


@with_client
def result(job: JobId, client: Client, out: Out = None, as_json: AsJson = False) -> None:
    """Fetch a job's result. With --out, save it for `fedvi predict` and `fedvi report`."""
    with claim(out) as folder:
        deliver(*fetch(client, client.job(job)), folder, as_json)
