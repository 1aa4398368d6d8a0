"""A result's values, apart from the ways to show and store them."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ..core.ranking import order
from .record import Record

PER_SEED = (
    "seeds", "x", "y", "F", "f", "violation", "follower_gap", "status", "message",
    "leader_evaluations", "follower_evaluations", "proof", "bound", "cause", "feasible",
    "borrowed",
)  # fmt: skip

CURVES = (
    "F", "f", "best_F", "bound", "violation", "feasible_share", "diversity", "follower_gap",
    "evaluations",
)  # fmt: skip
STATUSES = ("converged", "unverified", "budget", "interrupted", "infeasible")
# For a result that a program builds with no causes.
USUAL_CAUSES = dict(
    zip(
        STATUSES,
        ("checked", "unconfirmed", "iterations", "interrupted", "leader_constraints"),
        strict=True,
    )
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ResultData:
    """`Result` describes the fields."""

    seeds: Tensor
    x: Tensor
    y: Tensor
    F: Tensor
    f: Tensor
    violation: Tensor
    follower_gap: Tensor
    status: list[str]
    message: list[str]
    leader_evaluations: Tensor
    follower_evaluations: Tensor
    sectors: dict[str, Record]
    history: Record
    method: str
    reason: str
    settings: dict[str, Any]
    problem: Record
    versions: dict[str, str]
    device: str
    time: float
    duals: Record = field(default_factory=lambda: Record({}))
    proof: list[str] = field(default_factory=list)
    bound: Tensor = field(default_factory=lambda: torch.zeros(0, device="cpu"))
    cause: list[str] = field(default_factory=list)
    feasible: Tensor = field(default_factory=lambda: torch.zeros(0, device="cpu"))
    borrowed: Tensor = field(default_factory=lambda: torch.zeros(0, device="cpu"))

    def __post_init__(self) -> None:
        if not self.cause:
            object.__setattr__(self, "cause", [USUAL_CAUSES[own] for own in self.status])
        if not len(self.feasible):
            holds = self.violation <= self.settings["feasibility_tol"]
            object.__setattr__(self, "feasible", self.success | holds)
        if not len(self.borrowed):
            object.__setattr__(self, "borrowed", torch.zeros_like(self.feasible))
        if not self.proof:
            object.__setattr__(self, "proof", ["none"] * len(self.F))
        if not len(self.bound):
            object.__setattr__(self, "bound", torch.full_like(self.F, torch.nan))
        if not self.duals:
            none = self.F.new_zeros(len(self.F), 0)
            object.__setattr__(self, "duals", Record(dict.fromkeys(("ge", "le", "eq"), none)))

    @property
    def success(self) -> Tensor:
        """Whether each seed's status is "converged"."""
        return torch.tensor([status == "converged" for status in self.status], device="cpu")

    @property
    def best(self) -> Record:
        """The best seed's row: successful ones first, then feasible ones, then by F."""
        row = int(ranking(self)[0, 0])
        values = {name: getattr(self, name)[row] for name in (*PER_SEED, "success")}
        return Record(values | {"duals": Record({k: own[row] for k, own in self.duals.items()})})


def ranking(result: ResultData, instances: int = 1) -> Tensor:
    """[instances, seeds]: successful seeds first, then feasible ones, then by F."""
    sign = -1 if result.problem.maximize_F else 1
    excess = torch.where(result.feasible, 0, result.violation)
    keys = ~result.success, ~result.feasible, excess, sign * result.F
    return order(*(key.double().nan_to_num(torch.inf).view(instances, -1) for key in keys))
