"""The service's two Prefect deployments. Run as a module, this serves them."""

from __future__ import annotations

import hashlib
import json
import sys
from dataclasses import dataclass
from typing import Any

READY_EVENT = "avng.line.ready"


@dataclass(frozen=True)
class DeploymentPlan:
    """All that the deployments hold. Credentials stay in the environment."""

    inbox: str
    out: str
    settings: dict[str, Any]
    cron: str
    concurrency: int | None
    """For reprocessing. None fills the cluster."""
    most_runs: int
    """Of uploads at once."""

    @property
    def name(self) -> str:
        """Keeps apart the services that share a Prefect server."""
        return hashlib.sha256(f"{self.inbox} {self.out}".encode()).hexdigest()[:10]

    @property
    def resource(self) -> dict[str, str]:
        return {"prefect.resource.id": f"avng.inbox.{self.name}"}

    def deployments(self) -> list[Any]:
        from prefect.events import DeploymentEventTrigger
        from prefect.types.entrypoint import EntrypointType

        from avng_flows.definitions import process_line, reprocess_archive

        shared, by_module = {"out": self.out, "settings": self.settings}, EntrypointType.MODULE_PATH
        trigger = DeploymentEventTrigger(
            name=f"avng-uploads-{self.name}",
            expect={READY_EVENT},
            match=self.resource,  # type: ignore[arg-type]
            parameters={"line": "{{ event.payload.line }}", "prefixes": "{{ event.payload.prefixes | default('') }}"},
        )
        return [
            process_line.to_deployment(
                f"uploads-{self.name}",
                parameters=shared | {"inbox": self.inbox},
                triggers=[trigger],
                entrypoint_type=by_module,
            ),
            reprocess_archive.to_deployment(
                f"schedule-{self.name}",
                parameters=shared | {"concurrency": self.concurrency},
                cron=self.cron or None,
                concurrency_limit=1,
                entrypoint_type=by_module,
            ),
        ]


if __name__ == "__main__":
    from prefect import serve

    plan = DeploymentPlan(**json.loads(sys.argv[1]))
    serve(*plan.deployments(), limit=plan.most_runs + 1, query_seconds=1, print_starting_message=False)
