"""A newsvendor under sampled demand, against its closed form."""

import math

import torch
from scipy.special import lambertw

import bichea_torch as bt
from scripts.benchmarks.common import header, row

PRICE = 10.0


def newsvendor(products):
    """The problem, the true profit at prices x, and the best prices."""
    random = torch.Generator().manual_seed(products)
    cost, mean = (
        low + width * torch.rand(products, generator=random).double()
        for low, width in ((1, 3), (50, 100))
    )

    def demands(n, generator):
        return (mean * torch.empty(n, products).exponential_(generator=generator),)

    def retailer(x, y, batch):
        return (PRICE * y[..., None, :].minimum(batch[0]).mean(-2) - x * y).sum(-1)

    problem = bt.Problem(
        bt.Level(lambda x, y: ((x - cost) * y).sum(-1), [(1, PRICE)] * products, maximize=True),
        bt.Level(retailer, [(0, 500)] * products, sample=demands, maximize=True),
    )
    best = cost / torch.tensor(lambertw(cost.numpy() * math.e / PRICE).real)
    return problem, lambda x: ((x - cost) * mean * (PRICE / x).log()).sum(-1), best


def noise(options):
    """The worst seed's lost profit and error of F, and the seeds within three F_error."""
    header("products", "seeds", "lost, %", "error of F, %", "within 3 errors", "seconds")
    for products, seeds in ((1, 30), (1, 100), (100, 2)):
        problem, profit, best = newsvendor(products)
        result = bt.solve(problem, seeds, device=options.device)
        truth = profit(result.x)
        lost, error = 1 - truth / profit(best), (result.F - truth).abs()
        shares = (f"{100 * own.max():.2f}" for own in (lost, error / truth))
        row(products, seeds, *shares, int((error <= 3 * result.F_error).sum()), result.time)
