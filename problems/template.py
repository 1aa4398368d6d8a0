"""Copy this file, change the functions and the bounds, and run `bichea run my_problem.py`.

Each function gets many points at once, as torch tensors x[..., nx] and y[..., ny]. So index
variables as x[..., 0], and sum over them with .sum(-1).
"""

import bichea_torch as bt


def leader_objective(x, y):
    return (x[..., 0] - 3) ** 2 + (y[..., 0] - 2) ** 2


def follower_objective(x, y):
    return (y[..., 0] - x[..., 0]) ** 2


problem = bt.Problem(
    leader=bt.Level(
        leader_objective,  # minimized, unless maximize=True
        bounds=[(0, 5)],  # one (low, high) for each x; None leaves an end open
        le=lambda x, y: x[..., 0] + y[..., 0] - 4,  # ≤ 0, checked at the follower's response
    ),
    follower=bt.Level(
        follower_objective,
        bounds=[(0, 5)],  # one for each y; integer=True makes them integers
        ge=lambda x, y: [y[..., 0] - 1],  # ≥ 0; `eq` is = 0; a list holds several
    ),
)
