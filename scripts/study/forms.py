"""The problems and settings of the author's program, where they differ from the built-in ones."""

import json
import math
from dataclasses import replace
from pathlib import Path

import torch

import bichea_torch as bt

PUBLISHED = json.loads(Path(__file__).with_name("published.json").read_text(encoding="utf-8"))
NAMES = list(PUBLISHED["table_II"]["data"])

L = 10_000
BOXES = {  # of x, and of y
    "TP1": ([(-L, L), (-L, 15)], [(0, 10)] * 2),
    "TP2": ([(0, 50)] * 2, [(-L, L)] * 2),
    "TP3": ([(0, L)] * 2, [(0, L)] * 2),
    "TP4": ([(0, L)] * 2, [(0, L)] * 3),
    "TP5": ([(-L, L)] * 2, [(0, L)] * 2),
    "TP6": ([(0, 100)], [(0, 100)] * 2),
    "TP7": ([(0, L)] * 2, [(0, L)] * 2),
    "TP8": ([(0, 50)] * 2, [(-10, 20)] * 2),
    "TP9": ([(-10, 10)] * 10, [(-math.pi, math.pi)] * 10),
    "TP10": ([(-10, 10)] * 10, [(-math.pi, math.pi)] * 10),
}
# The decimals of a tie rise from the first to the second, in each half of the run.
DIGITS = {
    "TP1": (8, 10), "TP3": (4, 10), "TP4": (0, 5), "TP5": (2, 5), "TP6": (10, 20),
    "TP7": (5, 10), "TP8": (10, 20), "TP9": (5, 10), "TP10": (5, 10),
}  # fmt: skip


def program_form(name: str) -> bt.Problem:
    problem, (x_box, y_box) = bt.get_problem(name), BOXES[name]
    follower = replace(problem.follower, bounds=y_box)
    if name == "TP2":  # this keeps y outside (-10, 20), and so excludes the optimum with f = 100
        follower = replace(follower, ge=[follower.ge, lambda x, y: torch.maximum(-10 - y, y - 20)])
    if name == "TP5":
        follower = replace(follower, objective=_tp5_follower)
    return bt.Problem(replace(problem.leader, bounds=x_box), follower, name=name)


def _tp5_follower(x: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
    """The built-in problem adds the bracket."""
    (x1, x2), (y1, y2) = x.unbind(-1), y.unbind(-1)
    return y1**2 / 2 + 3 * y1 * y2 + 5 * y2**2 - ((2 * x2 - x1) * y1 + 3 * (x1 - x2) * y2)


def program_settings(name: str, generations: int) -> bt.Bichea:
    half = generations / 2

    def digits(generation: int) -> int:
        if name == "TP2":
            return 4 if generation <= half else 10
        first, last = DIGITS[name]
        return math.floor(first + (last - first) * ((generation - 1) % half) / half + 0.5)

    return bt.Bichea(
        generations=generations,
        steps=20,
        crossover_rate=0.9,
        digits=digits,
        directions=12 if name == "TP2" else None,
        refine=False,
    )


def feasible_share(problem: bt.Problem, points: int = 10_000, draws: int = 5) -> float:
    """ρ, for points drawn evenly from the box."""
    random, levels = torch.Generator().manual_seed(0), (problem.leader, problem.follower)
    boxes = [torch.tensor(level.bounds, dtype=torch.float64).T for level in levels]
    x, y = (
        low + (high - low) * torch.rand(points * draws, len(low), generator=random)
        for low, high in boxes
    )
    feasible = torch.ones(len(x), dtype=torch.bool)
    for level in (level for level in levels if level.ge):
        values = level.ge(x, y)
        for value in values if isinstance(values, list) else [values]:
            feasible &= value >= 0
    return float(feasible.double().mean())
