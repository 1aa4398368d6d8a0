"""This checkout beside the one that --against names."""

from scripts.benchmarks import judging
from scripts.benchmarks.common import SMD, TP, header, load, row
from scripts.benchmarks.other_release import other_release, solve_here


def _pairs(options, names, repeats=1, **arguments):
    """For each problem: its name, and both checkouts' last result and operations."""
    if options.against is None:
        return
    seeds = list(range(options.first_seed, options.first_seed + options.seeds))
    arguments |= {"seeds": seeds, "device": options.device, "timeout": options.timeout}
    with other_release(options.against) as solve_there:
        for name in options.problems or names:
            yield (
                name,
                *(
                    [solve(name, **arguments) for _ in range(repeats)][-1]
                    for solve in (solve_here, solve_there)
                ),
            )


def _with_total(rows):
    """Prints rows of a name and numbers, each with the ratio of its last two."""
    seen = []
    for name, *cells in rows:
        row(name, *cells, cells[-2] / cells[-1])
        seen.append(cells)
    if totals := [sum(column) for column in zip(*seen, strict=True)]:
        row("all", *totals, totals[-2] / totals[-1])


def releases(options):
    """Hits and seconds of this checkout, and of the one that --against names."""
    header("problem", "hits", "its hits", "seconds", "its seconds", "ratio")
    _with_total(
        (name, *(int(judging.hits(load(name), r).sum()) for r in (own, its)), own.time, its.time)
        for name, (own, _), (its, _) in _pairs(options, TP + SMD, method=options.method)
    )


def operations(options):
    """The tensor operations of a whole call, beside those of --against."""
    header("problem", "operations", "its operations", "ratio")
    pairs = _pairs(options, TP + SMD, method=options.method, counted=True)
    _with_total((name, own, its) for name, (_, own), (_, its) in pairs)


def published(options):
    """A call of 40 published generations at high dimension, beside --against."""
    header("problem", "seconds", "its seconds", "ratio")
    names, settings = ["SMD1-100+100", "SMD1-1000+1000"], {"generations": 40, "refine": False}
    for name, (own, _), (its, _) in _pairs(options, names, bichea=settings):
        row(name, own.time, its.time, own.time / its.time)


def compiled(options):
    """A second compiled solve at T = 20, beside --against."""
    header("problem", "seconds", "its seconds", "ratio")
    pairs = _pairs(options, ["TP1"], repeats=2, bichea={"steps": 20}, compile=True)
    for name, (own, _), (its, _) in pairs:
        row(name, own.time, its.time, own.time / its.time)
