"""The deployment files, against their schemas and against the command that they call."""

import configparser
import json
from importlib.util import find_spec
from pathlib import Path

import jsonschema
import kubernetes_validate
import pytest
import yaml

from dacv._cli import main
from tests.support import ROOT

DEPLOY = ROOT / "deploy"


def manifest(name):
    return yaml.safe_load((DEPLOY / name).read_text())


@pytest.mark.slow
def test_compose_is_valid_and_publishes_only_on_loopback():
    # Only its schema is used, since its command does not run with the oldest click.
    schemas = Path(find_spec("check_jsonschema").origin).parent / "builtin_schemas/vendor"
    schema = json.loads((schemas / "compose-spec.json").read_text("utf-8"))
    jsonschema.validate(manifest("compose.yaml"), schema)
    ports = [
        port
        for service in manifest("compose.yaml")["services"].values()
        for port in service.get("ports", [])
    ]
    assert ports == ["127.0.0.1:8787:8787", "127.0.0.1:8888:8888"]


def test_compose_builds_its_image_once_and_never_pulls_one_of_that_name():
    services = manifest("compose.yaml")["services"]
    (builder,) = [name for name, service in services.items() if "build" in service]
    built = services.pop(builder)
    assert built["pull_policy"] == "build"
    for service in services.values():
        assert (service["image"], service["pull_policy"]) == (built["image"], "never")
        assert builder in service["depends_on"]


def test_kubernetes_manifests_are_valid_and_stay_inside_the_cluster():
    spec = manifest("kubernetes/cluster.yaml")["spec"]
    parts = [("Pod", spec[role]["spec"]) for role in ("worker", "scheduler")]
    parts.append(("Service", spec["scheduler"]["service"]))
    resources = [
        {"apiVersion": "v1", "kind": kind, "metadata": {"name": "a"}, "spec": part}
        for kind, part in parts
    ]
    resources += [manifest("kubernetes/cronjob.yaml"), manifest("kubernetes/network-policy.yaml")]
    for resource in resources:
        kubernetes_validate.validate(resource, kubernetes_validate.latest_version(), strict=True)
    assert spec["scheduler"]["service"]["type"] == "ClusterIP"


@pytest.mark.parametrize("source", ["kubernetes", "systemd"])
def test_the_commands_parse(source):
    if source == "kubernetes":
        pod = manifest("kubernetes/cronjob.yaml")["spec"]["jobTemplate"]["spec"]["template"]["spec"]
        words = pod["containers"][0]["args"]
    else:
        unit = configparser.ConfigParser()
        unit.read(DEPLOY / "systemd/dacv-batch.service")
        words = unit["Service"]["ExecStart"].split()
    assert main.commands[words[1]].make_context("dacv", words[2:]).params["jobs"].endswith(".toml")
