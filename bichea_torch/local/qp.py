"""Small convex quadratic programs, by a dual active-set method on one masked KKT matrix."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..rows import indices


class QpSolution(NamedTuple):
    step: Tensor  # [B, n]
    multipliers: Tensor  # [B, m]
    # [B, n + m]: -1 or 1 for a variable at its lower or upper bound; 1 for an active constraint.
    working: Tensor


def solve_qp(
    hessian: Tensor,  # [B, n, n], positive definite
    gradient: Tensor,  # [B, n]
    normals: Tensor,  # [B, m, n]
    values: Tensor,  # [B, m]
    equality: Tensor,  # [B, m]
    low: Tensor,  # [B, n]
    high: Tensor,  # [B, n]
    working: Tensor,  # a guess
    multipliers: Tensor,  # a guess
    softness: float,
) -> QpSolution:
    """Minimize g·d + d·Hd/2 with normals·d + values ≥ 0 (or = 0) and low ≤ d ≤ high.

    Bounds are hard. A constraint gives way by `softness` times the error of its guessed
    multiplier, so redundant ones do no harm and conflicting ones yield the least violation.
    """
    count, n = gradient.shape
    m = values.shape[1]
    identity = torch.eye(n + m, dtype=gradient.dtype, device=gradient.device)
    is_variable = torch.arange(n + m, device=gradient.device) < n
    matrix, target, signed = hessian, -gradient, torch.ones_like(working)
    if m:
        matrix = (identity * -softness).repeat(count, 1, 1)
        matrix[:, :n, :n], matrix[:, n:, :n], matrix[:, :n, n:] = hessian, -normals, -normals.mT
        target = torch.cat([target, values - softness * multipliers], 1)
        low, high = (torch.nn.functional.pad(limit, (0, m)) for limit in (low, high))
        signed[:, n:] = ~equality
        working = torch.where(signed > 0, working, 1)
    tolerance = softness / 50
    previous = torch.zeros_like(target)  # the multipliers at the last dual-feasible point
    solutions, workings = torch.empty_like(target), torch.empty_like(working)
    rows = torch.arange(count, device=gradient.device)
    for _ in range(2 * (n + m) + 2):
        idle = working == 0
        fixed = idle ^ is_variable  # a variable at its bound, or the multiplier of an idle one
        held = torch.where(working > 0, high, low)
        solution = torch.linalg.solve_ex(
            torch.where(fixed[..., None], identity, matrix), torch.where(fixed, held, target)
        )[0]
        solution = torch.where(fixed, held, solution)
        solutions.index_copy_(0, rows, solution)
        workings.index_copy_(0, rows, working)
        residual = target - (matrix * solution[:, None]).sum(2)
        duals = torch.where(is_variable, residual, solution) * working * signed
        negative = duals < -10 * tolerance
        outside = torch.where(is_variable, solution - solution.clamp(low, high), (-residual).relu())
        violated = (outside.abs() > tolerance) & idle
        unfinished = indices((negative | violated).any(1))
        if not len(unfinished):
            break
        # Drop the first multiplier to reach zero; if none does, add all that is violated.
        ratio = torch.where(negative, previous / (previous - duals), 1)
        share = ratio.amin(1, keepdim=True)
        kept = ~(negative & (ratio <= share))
        previous = (previous + share * (duals - previous)).relu() * kept
        working = working * kept + outside.sign() * (violated & ~negative.any(1, keepdim=True))
        if 2 * len(unfinished) < len(rows):
            rows, matrix, target, previous, working, signed, low, high = (
                tensor.index_select(0, unfinished)
                for tensor in (rows, matrix, target, previous, working, signed, low, high)
            )
    solutions = solutions.nan_to_num_(0, 0, 0)
    duals = solutions[:, n:]
    return QpSolution(solutions[:, :n], torch.where(equality, duals, duals.relu()), workings)
