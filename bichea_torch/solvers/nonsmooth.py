"""Functions with kinks, jumps or holes, where Newton steps stall: a test, and CMA-ES."""

import torch
from torch import Tensor

from ..core.ranking import best, order, precedes
from ..core.rows import indices, select, take
from ..core.streams import Streams
from ..problem.level import violations
from .cma import Distribution, outside_penalty
from .program import Program
from .sqp.differences import Stencil, along_axes
from .sqp.solver import Minimum
from .status import status_of

# A kink's second derivative falls with the difference step; a smooth function's does not.
KINK_WIDENING = 16
KINK_DROP = 3
FIRST_WIDTH = 3e-3  # of the box; the search starts where Newton steps stalled


def has_kink(program: Program, found: Minimum, rows: Tensor) -> Tensor:
    """Whether each of some rows ended at a kink, at a jump or beside values that are not finite."""
    found = found.rows(rows)
    stencil, z = Stencil(program), found.z
    weights = torch.nn.functional.pad(found.warm_start.multipliers.abs(), (1, 0), value=1)[
        ..., None
    ]
    length = stencil.length(z, found.warm_start.reach)
    second_derivatives, steps, holes = [], [], []
    for widening in (1, KINK_WIDENING):
        near, far = stencil.offsets(z, widening * length)
        values = program.function(rows, stencil.axis_points(z, near, far), None)
        holes.append(values[..., 0].amax(1) >= program.precision.huge)
        second_derivatives.append(
            along_axes((values - found.values[:, None]).mT, near, far)[1].abs() * weights
        )
        steps.append(near[:, None])
    size = (found.values.abs() * weights[..., 0]).sum(1) + program.magnitude[rows]
    floor = (program.precision.eps**0.75 * size)[:, None, None] / steps[0] ** 2
    narrow, wide = second_derivatives
    return (narrow > KINK_DROP * wide + floor).flatten(1).any(1) | holes[0]


def cma_search(
    program: Program, found: Minimum, rows: Tensor, tolerance: Tensor, streams: Streams
) -> Minimum:
    """Improve some `rows` by CMA-ES; constraints count as met within `tolerance` [m].

    `streams` has one stream for each of those rows.
    """
    low, high = program.domain.low, program.domain.high
    n = len(low)
    offspring = 12 + 2 * n
    z, values, finished = found.z.clone(), found.values.clone(), found.finished
    origin, searched = z[rows], rows
    unit = program.domain.extent(origin)
    normal = Distribution.around(
        torch.zeros_like(origin), torch.full_like(origin[:, 0], FIRST_WIDTH)
    )
    # An exact penalty lets the search slide along an equality, which no sample ever meets.
    weights = 10 * found.warm_start.multipliers.abs()[rows] * program.equality[rows]

    def keys(sampled: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For values [b, P, 1 + m]: the excess violation, its inequality part, and the merit."""
        equality = program.equality[rows, None]
        missed = violations(sampled[..., 1:], equality)
        excess = (missed - tolerance).relu()
        priced = weights[:, None] > 0
        return (
            excess.sum(2),
            (excess * ~priced).sum(2),
            sampled[..., 0] + (missed * weights[:, None]).sum(2),
        )

    finished[rows] = False
    for generation in range(200 + 60 * n):
        draws = streams.at(generation).normal(offspring, n)
        free = origin[:, None] + unit[:, None] * normal.sample(draws)
        points = free.clamp(low, high)
        tried = program.function(rows, points, None)
        excess, blocked, merit = keys(tried)
        ranking = order(
            blocked, outside_penalty(merit, (free - points) / unit[:, None], normal.width)
        )
        normal = normal.updated(draws, ranking)

        top = best(excess, merit)
        held_excess, _, held_merit = keys(values[rows, None])
        better = precedes(
            (take(excess, top), take(merit, top)), (held_excess[:, 0], held_merit[:, 0])
        )
        z[rows] = select(better, take(points, top), z[rows])
        values[rows] = select(better, take(tried, top), values[rows])

        leading = take(merit + excess, ranking[:, : offspring // 2])
        spread = leading.amax(1) - leading.amin(1)
        rounding = 4 * program.noise * (leading[:, 0].abs() + program.magnitude[rows])
        done = (spread <= rounding) | (normal.width < program.noise)
        if done.any():
            finished[rows[done]] = True
            going = indices(~done)
            if not len(going):
                break
            rows, origin, unit, weights = rows[going], origin[going], unit[going], weights[going]
            normal, streams = normal.rows(going), streams.rows(going)
    status = found.status.index_copy(0, searched, status_of(finished[searched]))
    return Minimum(z, values, status, found.flat, found.warm_start)
