"""Finding the kinks in a function, and rounding them off while it runs.

Each of these operations is written with |a|. Where |a| enters convexly, it is a variable t under
the constraints t ≥ a and t ≥ -a. A barrier on those eliminates t, and leaves a smooth function.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ...core.autograd import derivative, recording
from ..model import Model

# a where that is positive, and a times a slope elsewhere: |a| for -1, and relu for 0.
Bent = Callable[[Tensor, int], Tensor]
SURVEYS = (2, 3)  # batch sizes: an axis of points has each in turn, and no other axis does
POINTS = 2 * sum(SURVEYS)  # that the surveys and the test of the smoothing take


def _maximum(bent: Bent, one: Any, other: Any, sign: int = 1) -> Tensor:
    if sign > 0 and not isinstance(other, Tensor) and other == 0:
        return bent(one, 0)
    return other + bent(one - other, 0) if sign > 0 else other - bent(other - one, 0)


def _clamp(bent: Bent, a: Tensor, min: Any = None, max: Any = None) -> Any:
    if (min is None) == (max is None):  # one of two limits is always concave
        return NotImplemented
    limit, sign = (min, 1) if max is None else (max, -1)
    if not isinstance(limit, Tensor):
        return _maximum(bent, a, limit, sign)
    is_open = limit.isinf()
    return torch.where(is_open, a, _maximum(bent, a, limit.masked_fill(is_open, 0), sign))


def _largest(bent: Bent, a: Tensor, dim: Any = (), keepdim: bool = False) -> Any:
    if not isinstance(dim, int):
        return NotImplemented
    while (half := a.shape[dim] // 2) > 0:
        one, other, odd = a.split([half, half, a.shape[dim] % 2], dim)
        a = torch.cat([_maximum(bent, one, other), odd], dim)
    return a if keepdim else a.squeeze(dim)


def _smallest(bent: Bent, a: Tensor, *rest: Any, **options: Any) -> Any:
    found = _largest(bent, -a, *rest, **options)
    return found if found is NotImplemented else -found


def _extreme(sign: int) -> Callable[..., Any]:
    """`max` and `min` compare two tensors, or reduce one and name the place."""

    def rule(bent: Bent, a: Tensor, dim: Any = None, keepdim: bool = False) -> Any:
        if not isinstance(dim, int):
            return NotImplemented if dim is None else _maximum(bent, a, dim, sign)
        values = sign * _largest(bent, sign * a, dim, keepdim)
        return torch.return_types.max((values, (sign * a).argmax(dim, keepdim)))

    return rule


def _norm(
    bent: Bent, a: Tensor, p: Any = 2, dim: Any = None, keepdim: bool = False, **rest: Any
) -> Any:
    order, keepdim = rest.get("ord", p), rest.get("keepdims", keepdim)
    if not isinstance(dim, int) or order not in (1, torch.inf):
        return NotImplemented
    size = bent(a, -1)
    return size.sum(dim, keepdim) if order == 1 else _largest(bent, size, dim, keepdim)


def _l1_loss(bent: Bent, a: Tensor, target: Tensor, **options: Any) -> Any:
    plain = options.get("reduction") == "none" and options.get("weight") is None
    return bent(a - target, -1) if plain else NotImplemented


RULES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("abs", "absolute", "__abs__"), lambda bent, a: bent(a, -1)),
    **dict.fromkeys(("clamp", "clip"), _clamp),
    **dict.fromkeys(("norm", "linalg_norm", "linalg_vector_norm"), _norm),
    "relu": lambda bent, a, inplace=False: NotImplemented if inplace else _maximum(bent, a, 0),
    "clamp_min": _clamp,
    "clamp_max": lambda bent, a, max: _clamp(bent, a, None, max),
    "maximum": _maximum,
    "minimum": lambda bent, one, other: _maximum(bent, one, other, -1),
    "amax": _largest,
    "amin": _smallest,
    "max": _extreme(1),
    "min": _extreme(-1),
    "l1_loss": _l1_loss,
}


class Kinks(NamedTuple):
    """Of the follower's functions, in the order in which they run."""

    weights: dict[int, float]  # by the call's number: the typical derivative of f by its |a|
    terms: int  # |a|, at one point

    def __bool__(self) -> bool:
        return bool(self.weights)


class _Rewriting(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self.call = -1

    def bent(self, a: Tensor, left: int) -> Tensor:
        raise NotImplementedError

    def applies(self, args: tuple[Any, ...]) -> bool:
        raise NotImplementedError

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if rule := RULES.get(getattr(function, "__name__", "")):
            self.call += 1
            if self.applies(args):
                found = rule(self.bent, *args, **kwargs)
                if found is not NotImplemented:
                    return found
        return function(*args, **kwargs)


class Smoothing(_Rewriting):
    """|a| becomes √(a² + ε²), for the barrier [B] of each point. The batch may hold copies of each.

    Given estimates of the slopes [B, terms], its curvature is that of a primal-dual step (Chan,
    Golub and Mulet, 1999). The true one would make Newton steps overshoot.
    """

    def __init__(self, kinks: Kinks, barrier: Tensor, slopes: Tensor | None = None) -> None:
        super().__init__()
        self.kinks, self.barrier, self.slopes, self.seen = kinks, barrier[:, None], slopes, 0
        self.arguments: list[Tensor] = []
        self.roots: list[Tensor] = []

    def applies(self, args: tuple[Any, ...]) -> bool:
        return self.call in self.kinks.weights

    def bent(self, a: Tensor, left: int) -> Tensor:
        copies = a.reshape(len(self.barrier), len(a) // len(self.barrier), -1)
        here, even, odd = copies.detach()[:, 0], (1 - left) / 2, (1 + left) / 2
        root = (here.square() + (self.barrier / self.kinks.weights[self.call]).square()).sqrt()
        self.arguments.append(here)
        self.roots.append(root)
        begin, self.seen = self.seen, self.seen + here.shape[1]
        value = even * root + odd * here
        if not a.requires_grad:
            return value.view(a.shape)
        slope = here / root
        estimate = slope if self.slopes is None else self.slopes[:, begin : self.seen]
        derivatives = value, even * slope + odd, even * (1 - estimate * slope) / root
        return _Expansion.apply(copies, *(slope[:, None] for slope in derivatives)).view(a.shape)


class _Expansion(torch.autograd.Function):
    """An elementwise function of copies [B, P, K], given by its value and derivatives [B, 1, K]."""

    @staticmethod
    def forward(context: Any, a: Tensor, value: Tensor, *derivatives: Tensor) -> Tensor:
        context.save_for_backward(a, *derivatives)
        return value.expand_as(a).clone()

    @staticmethod
    def backward(context: Any, *outer: Tensor) -> tuple[Tensor | None, ...]:
        a, *derivatives = context.saved_tensors
        slope = _Expansion.apply(a, *derivatives) if len(derivatives) > 1 else derivatives[0]
        return outer[0] * slope, None, *(None for _ in derivatives)


class _Survey(_Rewriting):
    def __init__(self, points: int) -> None:
        super().__init__()
        self.points = points
        self.terms: dict[int, list[Tensor]] = {}

    def applies(self, args: tuple[Any, ...]) -> bool:
        varying = [
            argument for argument in args if isinstance(argument, Tensor) and argument.requires_grad
        ]
        return bool(varying) and all(tensor.shape[:1] == (self.points,) for tensor in varying)

    def bent(self, a: Tensor, left: int) -> Tensor:
        self.terms.setdefault(self.call, []).append(torch.where(a > 0, a, left * a))
        return self.terms[self.call][-1]


def find_kinks(model: Model) -> Kinks:
    """Those that depend on y, and can only raise f or use up an inequality's slack."""
    few, more = _surveyed(model, slice(SURVEYS[0])), _surveyed(model, slice(-SURVEYS[1], None))
    found = {
        call: ((weight + few[call][0]) / 2, terms)
        for call, (weight, terms) in more.items()
        if call in few and few[call][1] == terms and weight + few[call][0] > 0
    }
    weights = {call: weight for call, (weight, _) in found.items()}
    kinks = Kinks(weights, sum(terms for _, terms in found.values()))
    return kinks if kinks and _keeps_values(model, kinks) else Kinks({}, 0)


def _surveyed(model: Model, points: slice) -> dict[int, tuple[float, int]]:
    """By the call's number: the weight of a convex kink, and its terms at one point."""
    level, found = model.follower, {}
    with recording():
        x, y = model.trial_x[points].clone(), model.trial_y[points].clone()
        with _Survey(len(x)) as survey:
            values = level.raw(x, y.requires_grad_().clone())
        parts = values[:, 0], -values[:, 1:][:, ~level.equality], values[:, 1:][:, level.equality]
        for call, terms in survey.terms.items():
            of_f, of_limits, of_equalities = (
                torch.cat([derivative(part, term).flatten() for term in terms]) for part in parts
            )
            weight = (of_f + of_limits).nan_to_num(0, 0, 0)
            if not ((of_f < 0) | (of_limits < 0) | (of_equalities != 0)).any():
                found[call] = float(weight[weight > 0].mean().nan_to_num(0)), len(weight) // len(x)
    return found


def _keeps_values(model: Model, kinks: Kinks) -> bool:
    """Whether the functions with no smoothing left are the user's own."""
    level, count = model.follower, sum(SURVEYS)
    x, y = model.trial_x[:count].clone(), model.trial_y[:count].clone()
    with torch.no_grad(), Smoothing(kinks, torch.zeros_like(x[:, 0])):
        values = level.raw(x, y) * x.new_tensor(level.signs)
    true = level.trial_values[:count]
    size = true.nan_to_num(0, 0, 0).abs().amax(0)
    return bool((((values - true).abs() <= model.precision.step * size) | ~true.isfinite()).all())
