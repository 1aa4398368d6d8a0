"""The convergence record, and joining the results of several batches of seeds."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .record import Record
from .result import PER_SEED, Result

CURVES = ("F", "f", "violation", "feasible_share", "diversity", "follower_gap", "evaluations")


class Block(NamedTuple):
    """Consecutive steps of one stage, on the CPU and in the user's sign."""

    steps: list[int]  # counted from 1, across the stages
    labels: list[str]
    curves: dict[str, Tensor]  # [S, steps, ...]


def as_history(blocks: Sequence[Block], seeds: int, dtype: torch.dtype) -> Record:
    """Curves over all steps, NaN where a stage has none; BICHEA's `top_` ones over its own."""
    history: dict[str, Any] = {
        "step": [step for block in blocks for step in block.steps],
        "stage": [label for block in blocks for label in block.labels],
    }
    for name in CURVES:
        kind = torch.int64 if name == "evaluations" else dtype
        parts = [
            block.curves[name]
            if name in block.curves
            else torch.full((seeds, len(block.steps)), torch.nan, dtype=kind)
            for block in blocks
        ]
        history[name] = torch.cat([torch.zeros(seeds, 0, dtype=kind), *parts], 1)
    sectors = [block for block in blocks if "top_F" in block.curves]
    if sectors:
        history["sector"] = [label for block in sectors for label in block.labels]
        for name in sorted(sectors[0].curves.keys() - set(CURVES)):
            history[name] = torch.cat([block.curves[name] for block in sectors], 1)
    return Record(history)


def as_block(history: Record) -> Block:
    return Block(history.step, history.stage, {name: history[name] for name in CURVES})


def merge(results: Sequence[Result]) -> Result:
    """One result from those of batches of seeds, in their order."""
    if len(results) == 1:
        return results[0]
    rows: dict[str, Any] = {}
    for name in PER_SEED:
        parts = [getattr(result, name) for result in results]
        is_tensor = isinstance(parts[0], Tensor)
        rows[name] = torch.cat(parts) if is_tensor else [row for part in parts for row in part]
    sectors = {}
    for result in results:
        for name, sector in result.sectors.items():
            sectors[name] = Record(
                {
                    key: torch.cat(
                        [_rows(own.sectors.get(name, {}), key, own, like) for own in results]
                    )
                    for key, like in sector.items()
                }
            )
    return replace(results[0], **rows, sectors=sectors, history=_merge_histories(results))


def _rows(record: Any, key: str, owner: Result, like: Tensor) -> Tensor:
    """A batch that stopped early lacks the later sectors."""
    missing = like.new_full((len(owner.seeds), *like.shape[1:]), torch.nan)
    found: Tensor = record.get(key, missing)
    return found


def _merge_histories(results: Sequence[Result]) -> Record:
    """A batch that ended sooner keeps its last values, as a seed within a batch does."""
    histories = [result.history for result in results]
    labels = {step: own for h in histories for step, own in zip(h.step, h.stage, strict=True)}
    steps = sorted(labels)
    generations = sorted({s for h in histories for s in h.step[: len(h.get("sector", ()))]})
    merged: dict[str, Any] = {"step": steps, "stage": [labels[step] for step in steps]}
    if generations:
        merged["sector"] = [labels[step] for step in generations]
    shapes = {
        key: value for h in histories for key, value in h.items() if isinstance(value, Tensor)
    }
    for key, like in shapes.items():
        wanted = torch.tensor(steps if key in CURVES else generations, dtype=torch.int64)
        parts = []
        for result in results:
            blank = like.new_full(
                (len(result.seeds), 1, *like.shape[2:]), 0 if key == "evaluations" else torch.nan
            )
            own = torch.cat([blank, result.history.get(key, blank[:, :0])], 1)
            logged = torch.tensor(result.history.step[: own.shape[1] - 1], dtype=torch.int64)
            parts.append(own[:, torch.searchsorted(logged, wanted, right=True)])
        merged[key] = torch.cat(parts)
    return Record(merged)
