"""Gaussian processes with a Matérn 5/2 kernel, one for each seed.

BoTorch draws its restarts from torch's global generator, so a seed's numbers would not be its own.
"""

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from ...core.rows import select
from ...core.streams import Streams

SHORTEST, LONGEST = 0.01, 10.0  # lengths, in units of the box
TRIALS = 2  # of other lengths, in each fit


def _kernel(one: Tensor, other: Tensor, lengths: Tensor) -> Tensor:
    one, other = one / lengths[:, None], other / lengths[:, None]
    r = 5**0.5 * torch.cdist(one, other, compute_mode="donot_use_mm_for_euclid_dist")
    return (1 + r + r * r / 3) * (-r).exp()


class Process:
    """Of values [B, N, k] at points [B, N, n] in the unit box. All k share the lengths [B, n]."""

    def __init__(self, points: Tensor, values: Tensor, lengths: Tensor) -> None:
        self.points, self.lengths = points, lengths
        self.mean, self.unit = values.mean(1, keepdim=True), values.std(1, keepdim=True)
        matrix = _kernel(points, points, lengths)
        matrix.diagonal(0, 1, 2).add_(torch.finfo(points.dtype).eps ** 0.6)
        self.factor = torch.linalg.cholesky_ex(matrix)[0]
        standard = ((values - self.mean) / self.unit).nan_to_num(0, 0, 0)
        self.whitened = solve_triangular(self.factor, standard, upper=False)
        self.variance = self.whitened[..., 0].square().mean(1)

    @property
    def misfit(self) -> Tensor:
        """The first function's negative log likelihood, at the best signal variance."""
        spread = self.points.shape[1] / 2 * self.variance.log()
        return (spread + self.factor.diagonal(0, 1, 2).log().sum(1)).nan_to_num(torch.inf)

    def __call__(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The means [B, P, k], and the first function's standard deviation [B, P]."""
        across = solve_triangular(
            self.factor, _kernel(self.points, points, self.lengths), upper=False
        )
        variance = (1 - across.square().sum(1)).relu() * self.variance[:, None]
        return self.mean + self.unit * (across.mT @ self.whitened), self.unit[
            ..., 0
        ] * variance.sqrt()


def refitted(points: Tensor, values: Tensor, lengths: Tensor, streams: Streams) -> Tensor:
    """The lengths after a few random steps up the marginal likelihood."""
    misfit = Process(points, values[..., :1], lengths).misfit
    for step in streams.normal(TRIALS, 1 + lengths.shape[1]).unbind(1):
        other = (lengths * (0.3 * (step[:, :1] + step[:, 1:])).exp()).clamp(SHORTEST, LONGEST)
        found = Process(points, values[..., :1], other).misfit
        lengths, misfit = select(found < misfit, other, lengths), found.minimum(misfit)
    return lengths
