"""Whole default runs on each device, and with each number of threads."""

import torch

import bichea_torch as bt
from scripts.benchmarks import judging
from scripts.benchmarks.common import header, load, row, seconds


def _timed(name, seeds, device):
    problem = judging.anonymous(load(name))
    bt.solve(problem, 1, device=device, timeout=1)  # the first call pays for imports and set-up
    return seconds(bt.solve, problem, seeds, device=device)


def devices(options):
    """The CPU against the GPU, by seeds and by size."""
    header("problem", "seeds", "CPU, s", f"{options.device}, s", "ratio")
    for name in options.problems or ("SMD1", "SMD1-100+100", "SMD1-1000+1000"):
        for seeds in (30, 300, 3000)[: 2 if "1000" in name else 3]:
            cpu, other = (_timed(name, seeds, device) for device in ("cpu", options.device))
            row(name, seeds, cpu, other, cpu / other)


def threads(options):
    """One thread against torch's default, of which a run uses those that pay."""
    default = torch.get_num_threads()
    header("problem", "one thread, s", f"{default} allowed, s", "gain")
    for name in options.problems or ("TP1", "SMD1-100+100", "SMD1-1000+1000"):
        torch.set_num_threads(1)
        one = _timed(name, options.seeds, "cpu")
        torch.set_num_threads(default)
        row(name, one, many := _timed(name, options.seeds, "cpu"), one / many)
