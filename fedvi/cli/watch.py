from fedvi.cli.client_options import JobId, follow, with_client
from fedvi.cli.options import AsJson
from fedvi.client import Client


@with_client
def watch(job: JobId, client: Client, as_json: AsJson = False) -> None:
    """Follow a job to its end, and print its result. Ctrl-C leaves the job running."""
    follow(client, client.job(job), None, as_json)
