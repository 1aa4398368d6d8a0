"""The same problem in other units, with its answers mapped back."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

import bichea_torch as bt
from bichea_torch.problem.bounds import read_bounds
from bichea_torch.problem.definition import as_functions
from bichea_torch.problem.duals import Duals

DECADES = (-6, 9)
KINDS = ("ge", "le", "eq")


class Rescaled(NamedTuple):
    """Each new variable and constraint is the old one times a factor. The objectives are shifted
    too: F becomes (F + shift) · factor."""

    problem: bt.Problem
    x: torch.Tensor
    y: torch.Tensor
    F: tuple[float, float]  # the factor and the shift
    f: tuple[float, float]
    constraints: dict[str, torch.Tensor]  # the follower's, by kind

    def original(self, result):
        """A result of the rescaled problem, with its rows in the first units."""
        F, bound = (own / self.F[0] - self.F[1] for own in (result.F, result.bound))
        duals = {kind: result.duals[kind] * self.constraints[kind] / self.f[0] for kind in KINDS}
        return replace(
            result, x=result.x / self.x, y=result.y / self.y, F=F, bound=bound,
            f=result.f / self.f[0] - self.f[1], duals=type(result.duals)(duals),
        )  # fmt: skip


def rescaled(problem, seed, decades=DECADES):
    """Every continuous variable, constraint and objective gets a random factor of its own."""
    random = np.random.default_rng([seed, 1])

    def factors(count):
        return torch.tensor(10 ** random.uniform(*decades, count))

    levels = problem.leader, problem.follower
    bounds = [read_bounds(level.bounds, level.integer) for level in levels]
    x, y = (torch.where(torch.tensor(own.integer), 1, factors(len(own.low))) for own in bounds)
    corner = [torch.tensor(own.low)[None] for own in bounds]
    F, f = ((float(factors(1)), random.uniform(-100, 100)) for _ in levels)

    def constraints(level, *duals):
        """By kind: a function that gives them all in one block, and their factors."""
        found = {}
        for kind in KINDS:
            functions = as_functions(getattr(level, kind))

            def joined(*at, functions=functions):
                blocks = [own for function in functions for own in _blocks(function(*at))]
                return torch.cat([at[0][..., :0], *blocks], -1)

            found[kind] = joined, factors(joined(*corner, *duals).shape[-1])
        return found

    of_follower = constraints(problem.follower)
    units = {kind: own for kind, (_, own) in of_follower.items()}

    def first_units(new_x, new_y, *duals):
        duals = [
            own._make(part * units[kind] / f[0] for kind, part in own._asdict().items())
            for own in duals
        ]
        return new_x / x.to(new_x), new_y / y.to(new_y), *duals

    def restated(level, limits, variables, objective, rows):
        def times(function, row_factors):
            return lambda *at: function(*first_units(*at)) * row_factors.to(at[0])

        factor, shift = objective
        low = np.where(limits.open_low, -np.inf, limits.low) * variables.numpy()
        high = np.where(limits.open_high, np.inf, limits.high) * variables.numpy()
        return replace(
            level,
            objective=lambda *at: (level.objective(*first_units(*at)) + shift) * factor,
            bounds=np.column_stack([low, high]),
            **{kind: times(*own) if len(own[1]) else None for kind, own in rows.items()},
        )

    ones = [Duals(*map(torch.ones_like, units.values()))] * problem.leader.duals
    leader = restated(problem.leader, bounds[0], x, F, constraints(problem.leader, *ones))
    follower = restated(problem.follower, bounds[1], y, f, of_follower)
    return Rescaled(bt.Problem(leader, follower), x, y, F, f, units)


def _blocks(values):
    listed = values if isinstance(values, list | tuple) else [values]
    return [own[..., None] if own.ndim == 1 else own for own in listed]
