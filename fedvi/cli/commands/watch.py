from fedvi.cli.jobs import follow
from fedvi.cli.options.client import Connected, JobId
from fedvi.cli.options.common import AsJson


def watch(job: JobId, client: Connected, as_json: AsJson = False) -> None:
    """Follow a job to its end, and print its result. Ctrl-C leaves the job running.

    Examples:
        fedvi watch 3f9a1c07b2de
    """
    follow(client, client.job(job), None, as_json)
