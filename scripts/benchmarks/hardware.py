"""Whole default runs on each device, and with each number of threads."""

from functools import partial

import torch

import bichea_torch as bt
from scripts.benchmarks import judging
from scripts.benchmarks.common import header, load, row, seconds
from scripts.benchmarks.learning import cleaning
from scripts.benchmarks.sweeps import MOVING_DISC, times


def _timed(name, seeds, device):
    problem = judging.anonymous(load(name))
    bt.solve(problem, 1, device=device, timeout=1)  # the first call pays for imports and set-up
    return seconds(bt.solve, problem, seeds, device=device)


def devices(options):
    """The CPU against the GPU, on four kinds of work."""
    solve, large = bt.solve, load("SMD1-1000+1000")
    jobs = {
        "TP1 by published BICHEA": partial(solve, load("TP1"), method=bt.Bichea(refine=False)),
        "a sweep of 10,000 instances": partial(bt.sweep, MOVING_DISC, times(10_000), 1),
        "SMD1, 1000+1000": partial(solve, large),
        "cleaning labels": partial(solve, cleaning().problem, 4, dtype=torch.float32),
    }
    header("work", "CPU, s", f"{options.device}, s", "ratio")
    for name, job in jobs.items():
        job(device=options.device, timeout=2)  # the first call pays for imports and set-up
        cpu, other = (seconds(job, device=device) for device in ("cpu", options.device))
        row(name, cpu, other, cpu / other)


def threads(options):
    """One thread against torch's default, of which a run uses those that pay."""
    default = torch.get_num_threads()
    header("problem", "one thread, s", f"{default} allowed, s", "gain")
    for name in options.problems or ("TP1", "SMD1-100+100", "SMD1-1000+1000"):
        torch.set_num_threads(1)
        one = _timed(name, options.seeds, "cpu")
        torch.set_num_threads(default)
        row(name, one, many := _timed(name, options.seeds, "cpu"), one / many)
