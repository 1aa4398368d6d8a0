"""From each released version of a format to the next.

A migration spells out the names of its own time, and never changes once it is released.
"""

from collections.abc import Callable
from typing import Any

import torch

from .names import CHECKPOINT, JOURNAL, RESULT

Document = dict[str, Any]


def _result_1_to_2(document: Document) -> Document:
    """Version 1 had no proofs and no duals. After the sectors, its F was `best_F`."""
    history = document["history"]
    best_F = history["F"].clone()
    best_F[:, : len(history.get("sector", ()))] = torch.nan
    curves = {"best_F": best_F, "bound": torch.full_like(best_F, torch.nan)}
    bound = torch.full_like(document["F"], torch.nan)
    document = document | {
        "history": history | curves,
        "proof": ["none"] * len(bound),
        "bound": bound,
    }
    none = document["F"].new_zeros(len(document["F"]), 0)
    return document | {"duals": {"ge": none, "le": none, "eq": none}}


def _checkpoint_1_to_2(document: Document) -> Document:
    """Version 1 held each stage's inner state. Keep the points from which a stage can go on."""
    members = {k: v for k, v in document["members"].items() if not k.startswith("state/")}
    old = {k.removeprefix("state/"): v for k, v in document["members"].items() if k not in members}
    document["identity"]["problem"]["follower's solvers"] = torch.zeros(1, dtype=torch.float64)
    if document["position"]:
        members["counts"] = old["counts"]
        nx = document["identity"]["problem"]["leader's bounds"].shape[1]
        for stage in range(document["position"][0] + 1):
            own = {k[2:]: v for k, v in old.items() if k.startswith(f"{stage}.")}
            members[f"points/{stage}/x"], members[f"points/{stage}/y"] = _points_of(own, nx)
    return document | {"members": members, "writer": None}


def _points_of(state: Document, nx: int) -> tuple[Any, Any]:
    if "members.point" in state:  # the sectors
        points = torch.cat([state["leaders.point"], state["members.point"]], 1)
        return points[..., :nx], points[..., nx:]
    if "progress.members.x" in state:  # the nested method
        return state["progress.members.x"], state["progress.members.y"]
    return state["descents.point.x"], state["descents.point.response.y"]


# The first migration of each format reads version 1.
MIGRATIONS: dict[str, list[Callable[[Document], Document]]] = {
    RESULT: [_result_1_to_2],
    CHECKPOINT: [_checkpoint_1_to_2],
    JOURNAL: [],
}


def newest(kind: str) -> int:
    """The version of a format that this release writes."""
    return 1 + len(MIGRATIONS[kind])


def migrate(kind: str, version: object, document: Document) -> Document:
    """A document of any released version, in the newest."""
    if not isinstance(version, int) or not 1 <= version <= newest(kind):
        raise ValueError(
            f"it has format version {version}, and this release reads up to {newest(kind)}. "
            "Upgrade bichea_torch."
        )
    for migration in MIGRATIONS[kind][version - 1 :]:
        document = migration(document)
    return document
