"""Rank-sum tests, and the samples that they compare."""

import math
from collections.abc import Sequence

import torch
from scipy.stats import mannwhitneyu
from torch import Tensor

from ..results.result import Result

LEVEL = 0.05


def rank_sum(one: Tensor, other: Tensor) -> float:
    """The two-sided p-value, with tie and continuity corrections. Missing values are left out."""
    one, other = one[one.isfinite()], other[other.isfinite()]
    if not len(one) or not len(other):
        return math.nan
    if len(torch.cat([one, other]).unique()) == 1:
        return 1.0
    return float(mannwhitneyu(one.numpy(), other.numpy(), method="asymptotic").pvalue)


def holm(p_values: Sequence[float]) -> list[float]:
    """Holm's step-down correction for one family of tests. NaN marks a test that was not made."""
    made = sorted((p, index) for index, p in enumerate(p_values) if not math.isnan(p))
    corrected, highest = [math.nan] * len(p_values), 0.0
    for rank, (p, place) in enumerate(made):
        corrected[place] = highest = max(highest, min(1.0, (len(made) - rank) * p))
    return corrected


def sector_samples(top: Tensor, result: Result, before_end: int = 0) -> dict[str, Tensor]:
    """By sector: each seed's mean of the logged members `top` [S, G, 5], at the sector's end."""
    ends = {name: index for index, name in enumerate(result.history.sector)}
    return {name: top[:, max(0, index - before_end)].nanmean(1) for name, index in ends.items()}
