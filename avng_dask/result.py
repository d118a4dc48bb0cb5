"""What a finished run hands back."""

from __future__ import annotations

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Result:
    """Where a line's product lies. It can stand for the product in any other verb."""

    product: str
    l1: str
    l2: str
    report: str
    seconds: dict[str, float] = field(default_factory=dict, compare=False)
    """How long each stage took; a stage that was already finished is absent."""

    def __fspath__(self) -> str:
        return self.product
