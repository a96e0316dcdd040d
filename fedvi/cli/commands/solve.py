from fedvi.cli.options.common import AsJson, Insecure, MessageLogPath, Out, Resume, Tls
from fedvi.cli.options.problem import RequestedProblem
from fedvi.cli.options.solver import GivenLayout, GivenSettings, Shards
from fedvi.cli.running import Asked, run_here


def solve(
    problem: RequestedProblem,
    settings: GivenSettings,
    layout: GivenLayout,
    shards: Shards = (),
    out: Out = None,
    resume: Resume = False,
    as_json: AsJson = False,
    tls: Tls = None,
    insecure: Insecure = False,
    message_log: MessageLogPath = None,
) -> None:
    """Solve with a local cluster, or with running workers.

    Examples:
        fedvi solve patients.csv --nodes 8 --param radius=10 --intercept --out run
        fedvi solve north.csv south.csv west.csv --label died
        fedvi solve mine.csv --worker clinic.example.org:7070 --tls kit
        fedvi solve --out run --resume --tol 1e-9
    """
    asked = Asked(list(shards), problem, settings, layout, tls, insecure)
    run_here(asked, out, resume, as_json, message_log)
