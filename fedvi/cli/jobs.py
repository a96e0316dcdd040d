from fedvi.cli.client_options import job_json, waiting_line, with_client
from fedvi.cli.options import AsJson
from fedvi.client import Client
from fedvi.display import console, table
from fedvi_server.strict_json import strict_json


@with_client
def jobs(client: Client, as_json: AsJson = False) -> None:
    """List the jobs, newest first."""
    found = list(client.jobs())
    if as_json:
        print(strict_json([job_json(job) for job in found]))
        return
    rows = table("Job", "Submitted", "State", "Method", numbers=["Rounds", "Rel. gap"])
    for job in found:
        rows.add_row(
            job.id,
            f"{job.submitted.astimezone():%b %d %H:%M}",
            job.status or job.state,
            job.settings.get("method"),
            f"{job.rounds:,}",
            "" if job.relative_gap is None else f"{job.relative_gap:.1e}",
        )
    out = console()
    out.print(rows if found else "No jobs yet; `fedvi submit` starts one.")
    for job in found:
        if job.state in ("stopped", "failed"):
            out.print(f"{job.id} {job.state}: {job.message}")
        elif job.waiting_for:
            out.print(waiting_line(job))
