"""Proving convexity in y at given x, by the composition rules of disciplined convex programming.

The rules are those of Grant, Boyd and Ye (2006). What they do not cover counts as not convex.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from ..model import LevelModel
from .degrees import CONSTANTS, LINEAR, PRODUCTS, address

# Convex functions that never fall, concave ones that never fall, and convex norms.
RISING_CONVEX = {
    "amax", "clamp_min", "exp", "logaddexp", "logsumexp", "max", "maximum", "relu", "softplus",
}  # fmt: skip
RISING_CONCAVE = {
    "amin", "clamp_max", "log", "log1p", "log_sigmoid_forward", "min", "minimum", "sqrt",
}  # fmt: skip
EVEN_CONVEX = {"abs", "cosh", "linalg_vector_norm", "pow"}
NOT_NEGATIVE = {"exp", "relu", "softplus", *EVEN_CONVEX}
SPOILING_OPTIONS = {"alpha", "beta", "value", "rounding_mode", "reduce"}


class Shape(NamedTuple):
    """What holds for every entry of a tensor. An affine one is both convex and concave."""

    convex: bool = True
    concave: bool = True
    positive: bool = False  # or zero

    def __and__(self, other: "Shape") -> "Shape":
        return Shape(*(mine and theirs for mine, theirs in zip(self, other, strict=True)))

    def times(self, factor: Any) -> "Shape":
        factor = torch.as_tensor(factor)
        if (factor >= 0).all():
            return self
        if (factor <= 0).all():
            return Shape(self.concave, self.convex)
        return Shape(*[self.convex and self.concave] * 2)


UNKNOWN = Shape(False, False)


def is_convex_program(level: LevelModel, x: Tensor, y: Tensor, *context: Tensor) -> bool:
    """Whether the level's problem is convex at each x [P, nx]. No value may leave torch."""
    x, y = level.stated_points(x, y.clone())
    trace = _CurvatureTrace(y, bool((level.box.lowest >= 0).all()))
    with torch.no_grad(), trace:
        objective, *constraints = level.blocks(x.clone(), y, *context)
    if not trace.shape(objective).convex:
        return False
    widths = [block.shape[1] if block.ndim > 1 else 1 for block in constraints]
    shapes = map(trace.shape, constraints)
    return all(
        shape.concave and (shape.convex or not equality.any())
        for shape, equality in zip(
            shapes, level.equality.split(widths) if widths else (), strict=True
        )
    )


class _CurvatureTrace(TorchDispatchMode):
    """As for degrees, a shape belongs to a tensor's storage."""

    def __init__(self, y: Tensor, positive: bool) -> None:
        super().__init__()
        self.dtype = y.dtype
        self.shapes = {address(y): (Shape(positive=positive), y)}

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False

    def varies(self, value: Any) -> bool:
        return any(isinstance(v, Tensor) and address(v) in self.shapes for v in tree_leaves(value))

    def shape(self, value: Any) -> Shape:
        found = Shape(positive=True)
        for leaf in tree_leaves(value):
            if self.varies(leaf):
                found &= self.shapes[address(leaf)][0]
            elif leaf is not None:
                found &= Shape(positive=bool((torch.as_tensor(leaf) >= 0).all()))
        return found

    def __torch_dispatch__(
        self, operation: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name, kwargs = operation.overloadpacket.__name__.removesuffix("_"), kwargs or {}
        if not self.varies((args, kwargs)) or name in CONSTANTS:
            return operation(*args, **kwargs)
        shape, written = self._rule(name, args, kwargs), operation._schema.is_mutable
        if written:  # the rest of the storage keeps what it had
            shape &= self.shape(args[0]) if self.varies(args[0]) else Shape()
        returned = operation(*args, **kwargs)
        for place, result in enumerate(tree_leaves(returned)):
            if isinstance(result, Tensor) and result.numel():
                exact = result.dtype == self.dtype and (not place or name in LINEAR)
                self.shapes[address(result)] = shape if exact else UNKNOWN, result
        return returned

    def _rule(self, name: str, args: tuple[Any, ...], options: dict[str, Any]) -> Shape:
        if self.varies(options) or options.keys() & SPOILING_OPTIONS:
            return UNKNOWN
        # An `alpha` that arrives by position; a softplus that turns linear so early that it jumps.
        if (name in ("add", "sub", "rsub") and len(args) > 2) or (
            name == "softplus" and any(argument < 20 for argument in args[2:3])
        ):
            return UNKNOWN
        varying = [index for index, argument in enumerate(args) if self.varies(argument)]
        if name in PRODUCTS and name != "convolution":
            return self._product(name, args)
        if name in LINEAR and set(varying) <= set(LINEAR[name]):
            terms = [self.shape(args[index]) for index in LINEAR[name] if index < len(args)]
            negated = {"neg": 0, "sub": 1, "rsub": 0}.get(name)
            terms = [
                term.times(-1) if index == negated else term for index, term in enumerate(terms)
            ]
            if name in ("div", "constant_pad_nd"):
                return terms[0].times(args[1]) if name == "div" else terms[0] & Shape()
            return terms[0] & terms[-1]
        inner, rest = self.shape([args[index] for index in varying]), [*args[1:], None, None]
        if name == "clamp" and (rest[0] is None) != (rest[1] is None):
            name = "clamp_max" if rest[0] is None else "clamp_min"
        if name in RISING_CONVEX and (name != "softplus" or (rest[0] or 1) > 0):
            floor = name in ("clamp_min", "maximum") and any(
                self.shape(a).positive for a in args[:2]
            )
            return Shape(inner.convex, False, name in NOT_NEGATIVE or floor)
        if name in RISING_CONCAVE:
            return Shape(False, inner.concave, name == "sqrt")
        return self._even(name, inner, rest[0]) if varying == [0] else UNKNOWN

    def _even(self, name: str, inner: Shape, power: Any) -> Shape:
        if name not in EVEN_CONVEX or isinstance(power, Tensor):
            return UNKNOWN
        power = 2 if power is None else power
        if name == "pow" and power == 1:
            return inner
        is_even = name != "pow" or power % 2 == 0
        convex = inner.convex and (inner.positive or (inner.concave and is_even))
        return Shape(convex and power >= 1, False, is_even or inner.positive)

    def _product(self, name: str, args: tuple[Any, ...]) -> Shape:
        one, other = (args[index] for index in PRODUCTS[name])
        added = self.shape(args[0]) if PRODUCTS[name][0] else Shape(positive=True)
        if one is other and name == "mul":
            return self._even("pow", self.shape(one), 2)
        if self.varies(one) and self.varies(other):
            return UNKNOWN
        factor, term = (other, one) if self.varies(one) else (one, other)
        return self.shape(term).times(factor) & added
