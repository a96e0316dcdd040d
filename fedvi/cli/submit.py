from typing import Annotated

import typer

from fedvi.cli.client_options import claim, follow, job_json, with_client
from fedvi.cli.options import AsJson, Out
from fedvi.cli.problem_options import with_requested_problem
from fedvi.cli.solver_options import Given, with_settings
from fedvi.client import Client
from fedvi.terminal import note
from fedvi_common.errors import InputError
from fedvi_common.problems.spec import Problem
from fedvi_server.settings import Settings
from fedvi_server.strict_json import strict_json


@with_settings
@with_requested_problem
@with_client
def submit(
    client: Client,
    problem: Problem,
    settings: Given,
    request_id: Annotated[
        str | None,
        typer.Option(metavar="ID", help="Submitting the same ID again gives the same job."),
    ] = None,
    resume: Annotated[
        str | None, typer.Option(metavar="JOB", help="Continue this stopped or cancelled job.")
    ] = None,
    watch: Annotated[
        bool, typer.Option("--watch", help="Follow the job and print its result; --out does too.")
    ] = False,
    out: Out = None,
    as_json: AsJson = False,
) -> None:
    """Submit a job and print its id. Options that are left out are the server's."""
    Settings.parse(settings)
    if resume and (settings or request_id or problem != Problem("")):
        raise InputError("a resumed job keeps its options; to change them, submit a new job")
    with claim(out) as folder:
        if resume:
            job = client.resume(resume)
        else:
            options = {**settings, **problem.data.to_json(), "set": problem.set}
            job = client.submit(problem.name, problem.params, request_id=request_id, **options)
        if watch or out:
            note(f"Job {job.id}")
            follow(client, job, folder, as_json)
    print(strict_json(job_json(job)) if as_json else job.id)
