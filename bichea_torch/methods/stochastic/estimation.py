"""The final check under noise: the follower is solved anew, several times, on fresh samples."""

import math
import time
from collections.abc import Callable

import torch
from torch import Tensor

from ...core.rows import take
from ...core.streams import Streams
from ...problem.sampling import COSTLY_ROW, row_elements
from ...problem.task import Task
from ..stage import Estimate
from .minibatches import FollowerSteps, Moments, Sampled, fading, first_response
from .settings import Stochastic
from .state import StochasticState

SOLVES, FEWER_SOLVES = 5, 3  # the second where rows are costly
CHEAP_ROW, LARGER_BATCH = 30, 4  # where a row takes fewer elements, batches are so much larger
STEPS, BOLDNESS = 1.5, 2  # times those of a round of the search
FURTHEST_START = 3  # times y's size; the middle of a generous box may be out of reach
ROWS, COMPARED, MEASURED = 1024, 4, 40  # a batch; and how many judge all solves, and the chosen one
AVERAGED_FROM = 0.35  # of a solve that is not costly (Polyak and Juditsky, 1992)
LATE_FROM, BIAS_ERRORS = 0.7, 2
TRAINING_SHARE = 0.7  # of the time or the evaluations that are left
ERRORS, SHARE_OF_GAIN = 3, 0.05  # F is clearly worse if it has risen by more than both


class Estimation:
    def __init__(
        self, task: Task, settings: Stochastic, must_stop: Callable[[], bool], end: float
    ) -> None:
        self.task, self.settings, self.must_stop, self.end = task, settings, must_stop, end
        self.F, self.f = Sampled(task, False), Sampled(task, True)
        self.descent = FollowerSteps(task.model.follower.box)
        self.row_elements = row_elements(task.model)
        self.is_costly = self.row_elements > COSTLY_ROW
        self.streams, self.is_cut = self.task.streams.at("final check"), False

    @property
    def left(self) -> float:
        """Evaluations."""
        caps = self.task.caps
        return float(caps.left(self.task.evaluator.counts).min()) if caps else math.inf

    def _solved(self, state: StochasticState) -> tuple[Tensor, Tensor]:
        """[S, K, ny]: from the follower's start, with no memory of the search but y's size.

        Also their means over the last steps alone, which are half as long.
        """
        count = FEWER_SOLVES if self.is_costly else SOLVES
        streams, seed_index = (
            self.streams.split(count),
            self.task.seed_index.repeat_interleave(count),
        )
        x, y = state.x[seed_index], first_response(self.task, streams)
        planned = round(STEPS * self.settings.round_steps)
        steps = int(min(planned, TRAINING_SHARE * self.left / count))
        rows = self.settings.batch_size * (LARGER_BATCH if self.row_elements < CHEAP_ROW else 1)
        size, moments = self.descent.size(state.y)[seed_index], Moments.like(y)
        caution, nearer = state.caution[seed_index], FURTHEST_START * size / self.descent.size(y)
        y = self.task.model.from_start(self.descent.origin.lerp(y, nearer.clamp_max(1)))
        began, self.is_cut = time.monotonic(), steps < planned
        allowed = max(1e-9, TRAINING_SHARE * (self.end - began))
        mean, late, averaged, lately = y, y, 0, 0
        for step, batch in enumerate(self.f.batches(streams.at("solves"), rows, steps)):
            # Under a timeout the steps fade with the clock, so that they still end at rest.
            share = max(step / steps, 1.2 * (time.monotonic() - began) / allowed - 0.2)
            self.is_cut |= share > step / steps
            if share >= 1 or self.must_stop():
                self.is_cut = True
                break
            gradient = self.f.slopes(seed_index, x, y[:, None], batch)[2][:, 0]
            # Long steps carry y from its start; those that are averaged are the search's.
            length = BOLDNESS * size * fading(share) * caution ** min(1, share / AVERAGED_FROM)
            y, moments, _ = self.descent.moved(y, moments, gradient, length, step)
            averaged += share >= AVERAGED_FROM and not self.is_costly
            mean = mean.lerp(y, 1 / averaged) if averaged else y
            lately += share >= LATE_FROM
            late = late.lerp(y, 1 / lately) if lately else mean
        return mean.unflatten(0, (-1, count)), late.unflatten(0, (-1, count))

    def _values(self, level: Sampled, x: Tensor, y: Tensor, count: int, streams: Streams) -> Tensor:
        """[batches, S, P], at y [S, P, ny]. The points share their batches."""
        count = count if level.sampler else 1
        afforded = int(min(count, max(self.left >= y.shape[1], self.left / 3 / y.shape[1])))
        values, x = [], x[:, None].expand(-1, y.shape[1], -1)
        for batch in level.batches(streams, ROWS, afforded):
            values.append(level(self.task.seed_index, x, y, batch))
            if len(values) > 1 and self.must_stop():
                break
        self.is_cut |= len(values) < count
        return torch.stack(values or [torch.full_like(y[..., 0], torch.nan)])

    def _bias(self, x: Tensor, solved: Tensor, late: Tensor) -> Tensor:
        """[S]. An average is off in proportion to its steps, so halving them shows half of that."""
        if self.is_costly or self.is_cut:
            return torch.zeros_like(x[:, 0])
        both = torch.cat([solved, late], 1)
        whole, last = (
            self._values(self.F, x, both, COMPARED, self.streams.at("F")).mean(0).chunk(2, 1)
        )
        changes = 2 * (whole - last).nan_to_num(0)
        # Only what stands out from their scatter counts.
        by_chance = BIAS_ERRORS**2 * changes.var(1) / changes.shape[1]
        return (changes.mean(1).square() - by_chance).relu().sqrt()

    def estimate(self, state: StochasticState) -> Estimate:
        """The answer is the solve whose F is the median."""
        x = state.x
        solved, late = self._solved(state)
        ys = torch.cat([solved, state.y[:, None]], 1)
        F, f = (
            self._values(level, x, ys, COMPARED, self.streams.at(role)).mean(0)
            for role, level in (("F", self.F), ("f", self.f))
        )
        count, solves = ys.shape[1] - 1, F[:, :-1].nan_to_num(torch.inf)
        # Solves that a budget has cut short may be worse responses than the search's own.
        chosen = (
            f.nan_to_num(torch.inf).argmin(1) if self.is_cut else solves.argsort(1)[:, count // 2]
        )
        y, scatter = take(ys, chosen), F[:, :-1].std(1)
        values = self._values(self.F, x, y[:, None], MEASURED, self.streams.at("measured"))[..., 0]
        noise = values.var(0) / len(values) if len(values) > 1 else torch.zeros_like(scatter)
        # The variance of a median is π/2 times that of a mean.
        error = (
            noise + math.pi / 2 / count * scatter.square() + self._bias(x, solved, late) ** 2
        ).sqrt()
        drift, gain = take(F, chosen) - F[:, -1], (state.first_F - F[:, -1]).abs()
        has_drifted = (drift > ERRORS * scatter + 2 * state.wobble) & (drift > SHARE_OF_GAIN * gain)
        counts, value, response = self.task.evaluator.counts, values.mean(0), take(f, chosen)
        rows = {
            "x": x,
            "y": y,
            "F": value,
            "F_error": error,
            "f": response,
            "violation": torch.zeros_like(value),
            "follower_gap": response - f.nan_to_num(torch.inf).amin(1),
            "feasible": value.isfinite() & response.isfinite(),
            "leader_evaluations": counts[0],
            "follower_evaluations": counts[1],
        }
        return Estimate(rows, drift.where(has_drifted, 0), count, self.is_cut)
