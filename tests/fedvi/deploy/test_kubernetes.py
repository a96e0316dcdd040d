import kubernetes_validate
import pytest
import yaml

from fedvi.cli import load_command
from tests.support import ROOT

VERSION = kubernetes_validate.latest_version()


def resources(kind=None):
    paths = sorted((ROOT / "deploy/kubernetes").glob("*.yaml"))
    found = [resource for path in paths for resource in yaml.safe_load_all(path.read_text())]
    return [resource for resource in found if kind in (None, resource["kind"])]


@pytest.mark.parametrize("resource", resources(), ids=lambda r: r["kind"])
def test_manifests_fit_the_schema(resource):
    kubernetes_validate.validate(resource, VERSION, strict=True)


def test_the_schema_check_notices_a_misspelt_field():
    deployment = resources("Deployment")[0]
    deployment["spec"]["template"]["spec"]["nodeSelecter"] = {}
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate(deployment, VERSION, strict=True)


def test_commands_parse_and_services_lead_to_the_ports_they_listen_on():
    pods = [deployment["spec"]["template"] for deployment in resources("Deployment")]
    addresses, options = set(), {}
    for service in resources("Service"):
        [pod] = [p for p in pods if p["metadata"]["labels"] == service["spec"]["selector"]]
        name, *arguments = pod["spec"]["containers"][0]["args"]
        command = load_command(name)
        options[name] = command.make_context(name, arguments).params
        port = service["spec"]["ports"][0]["port"]
        assert options[name]["listen"] == f"0.0.0.0:{port}"
        addresses.add(f"{service['metadata']['name']}:{port}")

    assert set(options["server"]["worker"]) == addresses - {"server:7000"}
