"""Learning tasks on data of our own, beside TorchOpt: the true F against seconds."""

import time
from importlib.util import find_spec
from typing import Any, NamedTuple

import torch
from torch import nn
from torch.nn.functional import cross_entropy, softplus

import bichea_torch as bt
from scripts.benchmarks.common import header, row

CLASSES = 10


class Learning(NamedTuple):
    problem: bt.Problem
    x0: Any  # where a peer starts


def _clusters(rows, features, random):
    """Noisy copies of ten sparse patterns, in [0, 1] as pixels are."""
    patterns = (torch.rand(CLASSES, features, generator=random) < 0.2).float()
    labels = torch.randint(CLASSES, (rows,), generator=random)
    noise = torch.rand(rows, features, generator=random)
    return (0.15 * patterns[labels] + noise.square() - 0.2).clamp(0, 1), labels


def _losses(scores, labels):
    return cross_entropy(scores.mT, labels.expand(scores.shape[:-1]), reduction="none")


def cleaning(rows=3000, features=784, hidden=0):
    """A weight for each training row, of which half have random labels."""
    random = torch.Generator().manual_seed(0)
    inputs, labels = _clusters(rows + rows // 3, features, random)
    drawn = torch.randint(CLASSES, (rows,), generator=random)
    given = torch.where(torch.arange(rows) % 2 == 0, drawn, labels[:rows])
    with torch.random.fork_rng():
        torch.manual_seed(0)
        first = [nn.Linear(features, hidden), nn.ReLU()] if hidden else []
        weights = bt.Weights(nn.Sequential(*first, nn.Linear(hidden or features, CLASSES)))

    def validation(x, y):
        return _losses(weights.call(y, inputs[rows:]), labels[rows:]).mean(-1)

    def training(x, y):
        losses = _losses(weights.call(y, inputs[:rows]), given)
        return (x * losses).mean(-1) + 5e-3 * y.square().sum(-1)

    follower = bt.Level(training, weights.bounds(10), start=weights.values())
    problem = bt.Problem(bt.Level(validation, [(0, 1)] * rows), follower)
    return Learning(problem, torch.full((rows,), 0.5))


def penalties(rows=1000, features=200):
    """A log-penalty for each feature of a logistic regression, of which a tenth matter."""
    random = torch.Generator().manual_seed(0)
    inputs = torch.randn(2 * rows, features, generator=random)
    chances = (inputs[:, ::10].sum(1) * (60 / features) ** 0.5).sigmoid()
    margins = inputs * (2 * torch.bernoulli(chances, generator=random) - 1)[:, None]

    def loss(y, part):
        return softplus(-y @ part.to(y).T).mean(-1)

    leader = bt.Level(lambda x, y: loss(y, margins[rows:]), [(-10, 2)] * features)
    follower = bt.Level(
        lambda x, y: loss(y, margins[:rows]) + (x.exp() * y.square()).sum(-1) / 2,
        [(-10, 10)] * features,
        start=torch.zeros(features),
    )
    return Learning(bt.Problem(leader, follower), torch.full((features,), -4.0))


def distillation(rows=4000, features=784):
    """One drawn input for each class, from which a linear softmax learns."""
    inputs, labels = _clusters(rows, features, torch.Generator().manual_seed(0))

    def scores(y, given):
        return given.to(y) @ y.unflatten(-1, (features, CLASSES))

    def training(x, y):
        losses = _losses(scores(y, x.unflatten(-1, (CLASSES, -1))), torch.arange(CLASSES))
        return losses.mean(-1) + 5e-3 * y.square().sum(-1)

    size = CLASSES * features
    leader = bt.Level(lambda x, y: _losses(scores(y, inputs), labels).mean(-1), [(0, 1)] * size)
    follower = bt.Level(training, [(-10, 10)] * size, start=torch.zeros(size))
    return Learning(bt.Problem(leader, follower), torch.full((size,), 0.5))


TASKS = {"cleaning": (cleaning, 8), "penalties": (penalties, 2), "distillation": (distillation, 6)}


def _trained(problem, x, y, steps):
    y = y.detach().clone().requires_grad_()
    search = torch.optim.LBFGS([y], max_iter=steps, line_search_fn="strong_wolfe")

    def value():
        f = problem.follower.objective(x.detach()[None], y[None])[0]
        (y.grad,) = torch.autograd.grad(f, y)
        return f

    with torch.enable_grad():
        search.step(value)
    return y.detach()


def true_F(problem, x):
    """After torch's own L-BFGS has solved the follower anew."""
    y = _trained(problem, x, problem.follower.start.to(x), 500)
    return float(problem.leader.objective(x[None], y[None]))


def by_torchopt(task, seconds, rate):
    """Implicit gradients from 15 warm L-BFGS steps and 10 CG steps, under Adam."""
    import torchopt

    problem, (low, high) = task.problem, task.problem.leader.bounds[0]
    slope = torch.func.grad(lambda y, x: problem.follower.objective(x[None], y[None])[0])

    @torchopt.diff.implicit.custom_root(slope, 1, solve=torchopt.linear_solve.solve_cg(maxiter=10))
    def response(y, x):
        return _trained(problem, x, y, 15)

    x, y = task.x0.clone().requires_grad_(), problem.follower.start
    adam, end = torch.optim.Adam([x], rate * (high - low)), time.perf_counter() + seconds
    while time.perf_counter() < end:
        y = response(y.detach(), x)
        adam.zero_grad()
        problem.leader.objective(x[None], y[None]).sum().backward()
        adam.step()
        x.data.clamp_(low, high)
    return x.detach()


def learning(options):
    """One seed in float32, beside TorchOpt at the better of two rates, if it is installed."""
    header("task", "seconds", "reported F", "true F", "TorchOpt: true F")
    for name in options.problems or TASKS:
        make, longest = TASKS[name]
        task = make()
        for seconds in (longest / 2, longest):
            best = bt.solve(task.problem, 1, dtype=torch.float32, timeout=seconds).best
            rates = (0.02, 0.1) if find_spec("torchopt") else ()
            peer = [true_F(task.problem, by_torchopt(task, seconds, rate)) for rate in rates]
            values = float(best.F), true_F(task.problem, best.x), *[min(peer or [torch.nan])]
            row(name, float(seconds), *(f"{value:.4f}" for value in values))
