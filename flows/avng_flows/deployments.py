"""The service's Prefect deployments. Run as a module, this serves them."""

from __future__ import annotations

import hashlib
import json
import sys
from dataclasses import dataclass
from typing import Any

READY_EVENT, RECIPE_EVENT = "avng.line.ready", "avng.recipe.due"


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
    recipe: dict[str, Any] | None = None

    @property
    def name(self) -> str:
        """Keeps apart the services that share a Prefect server."""
        return hashlib.sha256(f"{self.inbox} {self.out}".encode()).hexdigest()[:10]

    @property
    def resource(self) -> dict[str, str]:
        return {"prefect.resource.id": f"avng.inbox.{self.name}"}

    @property
    def trigger_names(self) -> tuple[str, str]:
        """Of uploads, and of the recipe."""
        return f"avng-uploads-{self.name}", f"avng-recipe-{self.name}"

    def deployments(self) -> list[Any]:
        from prefect.events import DeploymentEventTrigger
        from prefect.types.entrypoint import EntrypointType

        from avng_flows.definitions import follow_recipe, process_line, reprocess_archive

        shared, by_module = {"out": self.out, "settings": self.settings}, EntrypointType.MODULE_PATH
        of_uploads, of_recipe = self.trigger_names
        trigger = DeploymentEventTrigger(
            name=of_uploads,
            expect={READY_EVENT},
            match=self.resource,  # type: ignore[arg-type]
            parameters={"line": "{{ event.payload.line }}", "prefixes": "{{ event.payload.prefixes | default('') }}"},
        )
        made = [
            process_line.to_deployment(
                f"uploads-{self.name}",
                parameters=shared | {"inbox": self.inbox, "strict": True},
                triggers=[trigger],
                entrypoint_type=by_module,
            ),
            reprocess_archive.to_deployment(
                f"schedule-{self.name}",
                parameters=shared | {"concurrency": self.concurrency, "recipe": self.recipe},
                cron=self.cron or None,
                concurrency_limit=1,
                entrypoint_type=by_module,
            ),
        ]
        if self.recipe:
            due = DeploymentEventTrigger(name=of_recipe, expect={RECIPE_EVENT}, match=self.resource)  # type: ignore[arg-type]
            parameters = {"out": self.out, "recipe": self.recipe, "scheduler": self.settings["scheduler"]}
            made.append(
                follow_recipe.to_deployment(
                    f"recipe-{self.name}", parameters=parameters, triggers=[due], entrypoint_type=by_module
                )
            )
        return made


if __name__ == "__main__":
    from prefect import serve

    plan = DeploymentPlan(**json.loads(sys.argv[1]))
    deployments = plan.deployments()
    serve(*deployments, limit=plan.most_runs + len(deployments) - 1, query_seconds=1, print_starting_message=False)
