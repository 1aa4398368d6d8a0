"""The optimality conditions of all players together, by autograd."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...core.autograd import derivatives, recording
from ...solvers.interior.conditions import Factor, Iterate, Values
from ...solvers.interior.factor import GameFactor
from ..interior.derivatives import AutogradConditions


class GameConditions(AutogradConditions):
    has_merit = False

    def _graphs(self, at: Iterate, x: Tensor, whole: bool) -> tuple[list[Tensor], ...]:
        """For each player: copies [b, P, n] of y, its values there, and its Lagrangian's gradient.

        For the `whole` matrix there is a copy for each of its variables or constraints.
        """
        players = self.evaluator.model.players
        copies = [max(own.level.box.size, len(own.limits)) if whole else 1 for own in players]
        self.evaluator.charge(self.level, self.seed_index[at.row], max(copies))
        leaves, values, lagrangians, first = (
            [],
            [],
            [],
            pad(torch.zeros_like(at.multipliers), (1, 0)),
        )
        for player, count in zip(players, copies, strict=True):
            y = at.y[:, None].repeat(1, count, 1).requires_grad_()
            context = self.evaluator.context_of(self.seed_index[at.row], count)
            own = player.level.raw(x.repeat_interleave(count, 0), y.flatten(0, 1).clone(), *context)
            own = own.unflatten(0, y.shape[:2])
            lagrangian = player.weight * own[..., 0]
            first[:, 0] += lagrangian.detach()[:, 0]
            if len(player.limits):
                lagrangian = lagrangian - (
                    own[..., 1:] * at.multipliers[:, None, player.limits]
                ).sum(2)
                first[:, 1 + player.limits] = own.detach()[:, 0, 1:]
            leaves.append(y)
            values.append(own)
            lagrangians.append(lagrangian)
        first = self.level.finite(first, self.precision.huge)
        self.latest = Values(first, first[:, :0], first[:, :0])
        slopes = _derivatives(lagrangians, leaves, again=True)
        return leaves, values, [g[..., own.part] for g, own in zip(slopes, players, strict=True)]

    def _in_order(self, parts: list[Tensor]) -> Tensor:
        """Something [b, k, ...] for each player's constraints, in the order of all constraints."""
        places = torch.cat([own.limits for own in self.evaluator.model.players])
        return torch.cat(parts, 1)[:, places.argsort()]

    def conditions_at(self, at: Iterate, x: Tensor) -> tuple[Tensor, Tensor]:
        _, values, slopes = self._graphs(at, x, False)
        return torch.cat(slopes, 2)[:, 0], self._in_order([own[:, 0, 1:] for own in values])

    def linearized(
        self, at: Iterate, diagonal: Tensor, dual_diagonal: Tensor
    ) -> tuple[Values, Tensor, Factor]:
        players = self.evaluator.model.players
        with recording():
            leaves, values, slopes = self._graphs(at, self.x[at.row], True)
            rows = _derivatives([own.diagonal(0, 1, 2) for own in slopes], leaves)
            jacobian = torch.cat(
                [r[:, : p.level.box.size] for r, p in zip(rows, players, strict=True)], 1
            )
            if self.level.constraints:
                rows = _derivatives([own[..., 1:].diagonal(0, 1, 2) for own in values], leaves)
                limits = [r[:, : len(p.limits)] for r, p in zip(rows, players, strict=True)]
                jacobian = torch.cat([jacobian, self._in_order(limits)], 1)
        own = jacobian.new_zeros(self.level.constraints, self.box.size)
        for player in players:
            own[player.limits, player.part] = 1
        jacobian = jacobian.nan_to_num(0, 0, 0)
        # A step towards a player's maximum is turned round.
        jacobian[:, : self.box.size].diagonal(0, 1, 2).abs_()
        gradient = torch.cat([slope.detach()[:, 0] for slope in slopes], 1).nan_to_num(0, 0, 0)
        return self.latest, gradient, GameFactor(jacobian, own, diagonal, dual_diagonal)


def _derivatives(outputs: list[Tensor], leaves: list[Tensor], again: bool = False) -> list[Tensor]:
    """Of each output by its own leaf, in one backward pass."""
    total = torch.cat([own.flatten() for own in outputs])
    return derivatives(total, *leaves, again=again)
