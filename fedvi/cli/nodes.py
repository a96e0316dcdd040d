import typer

from fedvi.cli.client_options import node_findings, with_client
from fedvi.cli.options import AsJson
from fedvi.client import Client
from fedvi.display import console, print_findings
from fedvi_common.errors import NodeError
from fedvi_server.strict_json import strict_json


@with_client
def nodes(client: Client, as_json: AsJson = False) -> None:
    """List the nodes and their health. Exits with 3 if one is not fit to serve."""
    found = client.nodes()
    findings = list(node_findings(found))
    if as_json:
        print(strict_json([vars(node) for node in found]))
    else:
        print_findings(findings, console())
    raise typer.Exit(0 if all(finding.ok for finding in findings) else NodeError.exit_code)
