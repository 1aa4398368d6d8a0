"""The final check under noise: the follower is solved anew, several times, on fresh samples."""

import math
import time

import torch
from torch import Tensor

from ..core.rows import take
from ..core.streams import Streams
from ..methods.stochastic.minibatches import Moments, Sampled, fading, first_response
from ..methods.stochastic.search import StochasticSearch, StochasticState
from ..results.causes import CAUSES
from .budget import GRACE, Clock
from .conclusion import Ending
from .plan import Plan
from .status import cause_of_stop, sentence

SOLVES, FEWER_SOLVES = 5, 3  # the second where rows are costly
CHEAP_ROW, LARGER_BATCH = 30, 4  # where a row takes fewer elements, batches are so much larger
STEPS, BOLDNESS = 1.5, 2  # times those of a round of the search
ROWS, COMPARED, MEASURED = 1024, 4, 40  # a batch; and how many judge all solves, and the chosen one
AVERAGED_FROM = 0.35  # of a solve that is not costly (Polyak and Juditsky, 1992)
TRAINING_SHARE = 0.7  # of the time or the evaluations that are left
ERRORS, SHARE_OF_GAIN = 3, 0.05  # F is clearly worse if it has risen by more than both


class Estimation:
    def __init__(self, plan: Plan, search: StochasticSearch, clock: Clock) -> None:
        self.plan, self.search, self.clock, self.task = plan, search, clock, search.task
        self.streams, self.is_cut = self.task.streams.at("final check"), False
        self.must_stop, end = clock.check_deadline()
        self.end = min(end, time.monotonic() + GRACE) if clock.interrupted else end

    @property
    def left(self) -> float:
        """Evaluations."""
        caps = self.task.caps
        return float(caps.left(self.search.evaluator.counts).min()) if caps else math.inf

    def _solved(self, state: StochasticState) -> Tensor:
        """[S, K, ny]: from the follower's start, with no memory of the search but y's size."""
        search = self.search
        count = FEWER_SOLVES if search.is_costly else SOLVES
        streams, seed_index = (
            self.streams.split(count),
            self.task.seed_index.repeat_interleave(count),
        )
        x, y = state.x[seed_index], first_response(self.task, streams)
        planned = round(STEPS * search.settings.round_steps)
        steps = int(min(planned, TRAINING_SHARE * self.left / count))
        rows = search.settings.batch_size * (LARGER_BATCH if search.row_elements < CHEAP_ROW else 1)
        length, moments = BOLDNESS * search.descent.size(state.y)[seed_index], Moments.like(y)
        began, self.is_cut = time.monotonic(), steps < planned
        allowed = max(1e-9, TRAINING_SHARE * (self.end - began))
        mean, averaged = y, 0
        for step, batch in enumerate(search.f.batches(streams.at("solves"), rows, steps)):
            # Under a timeout the steps fade with the clock, so that they still end at rest.
            share = max(step / steps, 1.2 * (time.monotonic() - began) / allowed - 0.2)
            self.is_cut |= share > step / steps
            if share >= 1 or self.must_stop():
                self.is_cut = True
                break
            gradient = search.f.slopes(seed_index, x, y[:, None], batch)[2][:, 0]
            y, moments, _ = search.descent.moved(y, moments, gradient, length * fading(share), step)
            averaged += share >= AVERAGED_FROM and not search.is_costly
            mean = mean.lerp(y, 1 / averaged) if averaged else y
        return mean.unflatten(0, (-1, count))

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

    def ending(self, state: StochasticState) -> Ending:
        """The answer is the solve whose F is the median."""
        search, x = self.search, state.x
        ys = torch.cat([self._solved(state), state.y[:, None]], 1)
        F, f = (
            self._values(level, x, ys, COMPARED, self.streams.at(role)).mean(0)
            for role, level in (("F", search.F), ("f", search.f))
        )
        count, solves = ys.shape[1] - 1, F[:, :-1].nan_to_num(torch.inf)
        # Solves that a budget has cut short may be worse responses than the search's own.
        chosen = (
            f.nan_to_num(torch.inf).argmin(1) if self.is_cut else solves.argsort(1)[:, count // 2]
        )
        y, scatter = take(ys, chosen), F[:, :-1].std(1)
        values = self._values(search.F, x, y[:, None], MEASURED, self.streams.at("measured"))[
            ..., 0
        ]
        noise = values.var(0) / len(values) if len(values) > 1 else torch.zeros_like(scatter)
        # The variance of a median is π/2 times that of a mean.
        error = (noise + math.pi / 2 / count * scatter.square()).sqrt()
        drift, gain = take(F, chosen) - F[:, -1], (state.first_F - F[:, -1]).abs()
        has_drifted = (drift > ERRORS * scatter + 2 * state.wobble) & (drift > SHARE_OF_GAIN * gain)
        counts, value, response = search.evaluator.counts, values.mean(0), take(f, chosen)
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
        step = {"F": value, "f": response, "best_F": value, "evaluations": counts.sum(0)}
        texts = self._texts(state, rows, has_drifted, drift, count)
        return Ending(rows, {}, texts, not self.is_cut, step)

    def _texts(
        self, state: StochasticState, rows: dict[str, Tensor], has_drifted: Tensor, drift: Tensor,
        count: int,
    ) -> dict[str, list[str]]:  # fmt: skip
        plan, unit, causes, messages = self.plan, float(self.plan.model.units.leader[0]), [], []
        is_open = plan.model.leader.box.at_open_end(rows["x"])
        is_open |= plan.model.follower.box.at_open_end(rows["y"])
        for seed, is_finite in enumerate(rows["feasible"].tolist()):
            doubts = {
                cause_of_stop(plan, self.clock, True, False): self.is_cut
                or not state.settled[seed],
                "not_finite": not is_finite,
                "open_bound": is_open[seed],
                "drift": has_drifted[seed],
            }
            causes.append(next((cause for cause, holds in doubts.items() if holds), "estimated"))
            level = "follower" if rows["F"][seed].isfinite() else "leader"
            figures = {"drift": unit * float(drift[seed]), "solves": count, "level": level}
            messages.append(sentence(plan, causes[-1], **figures))
        return {"cause": causes, "status": [CAUSES[c].status for c in causes], "message": messages}
