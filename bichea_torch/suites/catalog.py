"""The names of the built-in problems. Nothing here imports torch."""

SUITES = {
    "TP": [f"TP{number}" for number in range(1, 11)],
    "SMD": [f"SMD{number}" for number in range(1, 15)],
}
NAMES = [name for names in SUITES.values() for name in names]
SCALABLE = ["TP9", "TP10", *SUITES["SMD"]]
MAX_VARIABLES = 1_000_000
