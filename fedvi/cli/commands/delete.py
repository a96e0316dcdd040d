from fedvi.cli.options.client import Connected, JobId
from fedvi.report.terminal import say


def delete(job: JobId, client: Connected) -> None:
    """Delete one of your own jobs from the server, with its result and its checkpoint.

    Examples:
        fedvi delete 3f9a1c07b2de
    """
    client.delete(job)
    say(f"Job {job} is deleted.")
