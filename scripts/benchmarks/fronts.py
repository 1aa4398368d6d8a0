"""Several objectives: the distance to the known front, and the evaluations beside H-BLEMO's."""

import torch

import bichea_torch as bt
from bichea_torch.suites.catalog import SUITES
from scripts.benchmarks.common import header, row

# Medians at the leader and at the follower, from Deb and Sinha (2010).
H_BLEMO = {
    "MTP1": (14_163, 629_590),
    "MTP2": (18_733, 319_499),
    "MTP4": (39_960, 1_927_022),
    "DS1": (91_852, 3_423_544),
    "DS1D": (98_934, 3_597_090),
    "DS2": (116_605, 4_695_352),
    "DS2D": (122_413, 4_958_593),
    "DS3": (118_848, 4_725_596),
    "DS4": (53_548, 1_435_344),
    "DS5": (56_725, 1_791_511),
}


def igd(F, truth, unit=1):
    """The inverted generational distance: from the true front to the nearest point, on average."""
    return float(torch.cdist(truth / unit, F / unit).amin(1).mean()) if len(F) else torch.inf


def fronts(options):
    """MTP4's objectives are divided by the front's extent. The counts are the median seed's."""
    header(
        "problem", "median IGD", "worst IGD", "fewest points", "leader", "H-BLEMO", "follower",
        "H-BLEMO", "seconds",
    )  # fmt: skip
    for name in options.problems or SUITES["MTP"] + SUITES["DS"]:
        problem = bt.get_problem(name)
        result, truth = bt.solve(problem, min(options.seeds, 10)), problem.known_optimum.F
        unit = truth.amax(0) - truth.amin(0) if name == "MTP4" else 1
        errors = torch.tensor([igd(front.F, truth, unit) for front in result.fronts])
        leader, follower = H_BLEMO.get(name, ("", ""))
        row(
            name, f"{errors.median():.4f}", f"{errors.max():.4f}",
            min(len(front.F) for front in result.fronts), int(result.leader_evaluations.median()),
            leader, int(result.follower_evaluations.median()), follower, result.time,
        )  # fmt: skip
