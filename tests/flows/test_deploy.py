"""No container engine runs here: the files are checked against their schemas, and their commands run as processes."""

import os
import re
import subprocess
import sys
from importlib.metadata import distribution
from pathlib import Path

import jsonschema
import kubernetes_validate
import pytest
import yaml

from avng_dask.storage.location import Location
from avng_flows import QUIET_PREFECT
from tests.flows.conftest import ask_prefect
from tests.support import small_scene, upload
from tools.scenes import LINE
from tools.servers import answers, reserve_ports, script, wait_for

ROOT = Path(__file__).parents[2]
COMPOSE = yaml.safe_load((ROOT / "docker/compose.yaml").read_text())["services"]
MANIFESTS = [
    found for file in sorted((ROOT / "deploy/kubernetes").iterdir()) for found in yaml.safe_load_all(file.read_text())
]


def test_dockerfile_and_compose_file():
    subprocess.run([script("hadolint"), ROOT / "docker/Dockerfile"], check=True)
    subprocess.run(
        [script("check-jsonschema"), "--builtin-schema", "vendor.compose-spec", ROOT / "docker/compose.yaml"],
        check=True,
    )
    assert re.findall(r"^USER (.*)", (ROOT / "docker/Dockerfile").read_text(), re.M) == ["10001"]
    for service in COMPOSE.values():
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
        assert all(
            value.startswith("${")
            for name, value in service.get("environment", {}).items()
            if re.search("KEY|TOKEN", name)
        )


def test_one_service_builds_the_image_and_none_pulls_it():
    ours = [service for service in COMPOSE.values() if service["image"].startswith("avng-dask")]
    assert sum("build" in service for service in ours) == 1
    assert all(service["pull_policy"] == ("build" if "build" in service else "never") for service in ours)


@pytest.mark.parametrize("manifest", MANIFESTS, ids=lambda found: f"{found['kind']} {found['metadata']['name']}")
def test_kubernetes_manifest(manifest):
    assert manifest["kind"] != "Secret"
    if "dask" in manifest["apiVersion"]:
        folder = distribution("dask-kubernetes").locate_file(
            "dask_kubernetes/operator/deployment/helm/dask-kubernetes-operator/crds"
        )
        definition = yaml.safe_load((folder / f"{manifest['kind'].lower()}.yaml").read_text())
        jsonschema.Draft4Validator(definition["spec"]["versions"][0]["schema"]["openAPIV3Schema"]).validate(manifest)
    else:
        kubernetes_validate.validate(manifest, kubernetes_validate.utils.latest_version(), strict=True)


def containers():
    pods = [found["spec"]["template"]["spec"] for found in MANIFESTS if found["kind"] == "Deployment"]
    pods += [
        found["spec"][part]["spec"]
        for found in MANIFESTS
        if found["kind"] == "DaskCluster"
        for part in ("scheduler", "worker")
    ]
    return {pod["containers"][0]["name"]: pod["containers"][0]["args"] for pod in pods}


def run_through_the_released_entry_point(api, environment, s3, tmp_path):
    """As a deployment that release 0.1.0 registered, which names the flow by its import path of that time."""
    parameters = {"inbox": str(s3 / "inbox"), "line": LINE, "out": str(tmp_path / "released")}
    deployment = {
        "name": "released",
        "flow_id": ask_prefect(f"{api}/flows/", {"name": "avng-process"})["id"],
        "entrypoint": "avng_dask.flows.definitions.process_line",
        "path": str(tmp_path),
        "parameters": parameters | {"settings": {"dashboard_address": ""}},
    }
    made = ask_prefect(f"{api}/deployments/", deployment)
    run = ask_prefect(f"{api}/deployments/{made['id']}/create_flow_run", {"state": {"type": "SCHEDULED"}})
    subprocess.run([script("prefect"), "flow-run", "execute", run["id"]], env=environment, cwd=tmp_path, check=True)
    assert (tmp_path / "released" / LINE / "item.json").exists()


@pytest.mark.slow
def test_the_stacks_commands_as_plain_processes(serve, background, s3, tmp_path):
    """Compose's servers with a worker of each stack; then each stack's service; then the work pool's deployments."""
    ports = dict(zip(("4200", "8786", "8787", "8642", "8333"), map(str, reserve_ports(5)), strict=True))
    pods = containers()
    assert all(pods[name] == COMPOSE[name]["command"] for name in ("prefect", "scheduler"))

    def local(command):
        text = re.sub(r"0\.0\.0\.0|(?<=//)(avng-)?(scheduler|prefect)|(?<=-ip=)store", "127.0.0.1", "\n".join(command))
        text = re.sub("|".join(ports), lambda port: ports[port[0]], text).replace("s3://avng", str(s3))
        name, *arguments = text.replace("$(DASK_WORKER_NAME)", "pod").split("\n")
        loopback = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"] if arguments[0] == "worker" else []
        return [script(name), *arguments, *loopback]

    api = f"http://127.0.0.1:{ports['4200']}/api"
    environment = QUIET_PREFECT | {
        "PREFECT_HOME": str(tmp_path / "prefect"),
        "PREFECT_SERVER_UI_STATIC_DIRECTORY": str(tmp_path / "ui"),
    }
    for name in ("prefect", "scheduler", "worker"):
        background(local(COMPOSE[name]["command"]), environment)
    background(local(pods["worker"]), {"DASK_SCHEDULER_ADDRESS": f"tcp://127.0.0.1:{ports['8786']}"})
    subprocess.run(local(COMPOSE["bucket"]["command"]), check=True)
    wait_for(lambda: answers(f"{api}/health") and answers(f"http://127.0.0.1:{ports['8787']}/health"), "the servers")
    subprocess.run(local(COMPOSE["prefect"]["healthcheck"]["test"][1:]), check=True)
    for command, line in ((COMPOSE["service"]["command"], LINE), (pods["service"], "ang20160301t060000")):
        upload(small_scene().write(tmp_path / line, line), s3 / "inbox")
        service = serve(command=local(command))
        service.wait_for((s3 / "out" / line / "item.json").entry, "the product")
        assert answers(f"http://127.0.0.1:{ports['8642']}/health") and service.end() == []

    environment |= os.environ | {
        "PREFECT_API_URL": api,
        "AVNG_INBOX": str(s3 / "inbox"),
        "AVNG_OUT": str(Location.of(tmp_path)),
    }
    for command in (
        ["work-pool", "create", "avng", "--type", "process"],
        ["deploy", "--all", "--prefect-file", ROOT / "deploy/prefect.yaml"],
    ):
        subprocess.run([script("prefect"), "--no-prompt", *command], env=environment, cwd=tmp_path, check=True)
    run_through_the_released_entry_point(api, environment, s3, tmp_path)
    made = {found["name"]: found for found in service.prefect("deployments")}
    assert made["uploads"]["parameters"]["inbox"] == str(s3 / "inbox") and made["schedule"]["schedules"]

    (emit,) = re.findall(r"^python -c '(.*?)'$", (ROOT / "docs/operations.md").read_text(), re.M | re.S)
    subprocess.run([sys.executable, "-c", emit], env=environment, check=True)
    wait_for(lambda: any(run["deployment_id"] == made["uploads"]["id"] for run in service.runs()), "the pool's run")
