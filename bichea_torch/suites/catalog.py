"""The names of the built-in problems. Nothing here imports torch."""

SUITES = {
    "TP": [f"TP{number}" for number in range(1, 11)],
    "SMD": [f"SMD{number}" for number in range(1, 15)],
    "MTP": ["MTP1", "MTP2", "MTP4"],
    "DS": [f"DS{number}{form}" for form in ("", "D") for number in range(1, 6)],
}
NAMES = [name for names in SUITES.values() for name in names]
# Those that scale, each with an example of a size.
SCALABLE = {
    **dict.fromkeys(["TP9", "TP10"], "5+5"),
    **dict.fromkeys(SUITES["SMD"], "10+10"),
    "MTP2": "1+20",
    **{name: "20+20" if name < "DS4" else "1+19" for name in SUITES["DS"]},
}
MAX_VARIABLES = 1_000_000
