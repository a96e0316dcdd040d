from fedvi.cli.jobs import job_json, waiting_line
from fedvi.cli.options.client import Connected
from fedvi.cli.options.common import AsJson
from fedvi.report.display import console, table
from fedvi_common.records import strict_json


def jobs(client: Connected, as_json: AsJson = False) -> None:
    """List the jobs, newest first.

    Examples:
        fedvi jobs --server hub.example.org:7000 --tls kit
    """
    found = list(client.jobs())
    if as_json:
        print(strict_json([job_json(job) for job in found]))
        return
    rows = table("Job", "Submitted", "By", "State", "Method", numbers=["Rounds", "Rel. gap"])
    for job in found:
        rows.add_row(
            job.id,
            f"{job.submitted.astimezone():%b %d %H:%M}",
            job.submitted_by,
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
        elif job.state == "cancelled" and job.cancelled_by:
            out.print(f"{job.id} was cancelled by {job.cancelled_by}")
        elif job.waiting_for:
            out.print(waiting_line(job))
