"""Small problems whose optimum lies on a border of the response, with answers in closed form."""

import bichea_torch as bt


def _problem(F, x, f, y, answer, leader=None, follower=None):
    def by_variable(formula):
        return lambda x, y: formula(*x.unbind(-1), *y.unbind(-1))

    def level(objective, bounds, limits):
        limits = {kind: by_variable(own) for kind, own in (limits or {}).items()}
        return bt.Level(by_variable(objective), bounds, **limits)

    return bt.Problem(level(F, x, leader), level(f, y, follower), known_optimum=bt.Optimum(answer))


BORDERS = {
    # Every y ties where cos x = x, and only there can the leader have y = 0.3.
    "jump": _problem(
        lambda x, y: x + (y - 0.3) ** 2, [(0, 2)], lambda x, y: y * (x.cos() - x), [(-1, 1)],
        0.7390851332151607, leader={"ge": lambda x, y: 0.25 - y * y},
    ),
    # The follower's interval shrinks to the point y = 1 at x = 1, and then vanishes.
    "edge": _problem(
        lambda x, y: -y, [(0, 3)], lambda x, y: y, [(-2, 4)],
        -1, follower={"ge": lambda x, y: 1 - x * x - (y - 1) ** 2},
    ),
    # As "jump", but F gives no hint of where that x is.
    "hidden_jump": _problem(
        lambda x, y: (y - 0.3) ** 2, [(0, 2)], lambda x, y: y * (x.cos() - x), [(-1, 1)],
        0, leader={"ge": lambda x, y: [0.5 - y, 0.5 + y]},
    ),
    # As "edge", all along the line u + v = 1.
    "long_edge": _problem(
        lambda u, v, y: -y, [(0, 3)] * 2, lambda u, v, y: y, [(-2, 4)],
        -1, follower={"ge": lambda u, v, y: 1 - (u + v) ** 2 - (y - 1) ** 2},
    ),
    "quartic": _problem(
        lambda x, y: (x - 3) ** 2 + 4 * (y - 1) ** 2, [(0, 5)], lambda x, y: (y - x) ** 4, [(0, 5)],
        3.2,
    ),
    # The follower is indifferent up to y = 0.4.
    "plateau": _problem(
        lambda x, y: (x - 3) ** 2 + (y - 1) ** 2, [(0, 5)], lambda x, y: y.clamp(min=0.4), [(0, 5)],
        0.36,
    ),
}  # fmt: skip
