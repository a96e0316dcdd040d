from fedvi.cli.jobs import node_findings
from fedvi.cli.options.client import Connected
from fedvi.cli.options.common import AsJson
from fedvi.report.display import console, print_findings
from fedvi_common.errors import NodeError
from fedvi_common.records import strict_json


def nodes(client: Connected, as_json: AsJson = False) -> None:
    """List the nodes and their health. Exits with 3 if one is not fit to serve.

    Examples:
        fedvi nodes --server hub.example.org:7000 --tls kit
    """
    found = client.nodes()
    findings = list(node_findings(found))
    if as_json:
        print(strict_json([vars(node) for node in found]))
    elif findings:
        print_findings(findings, console())
    else:
        console().print("The server has no shard, and no site is connected.")
    raise SystemExit(0 if all(finding.ok for finding in findings) else NodeError.exit_code)
