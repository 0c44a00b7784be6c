"""The same problems in pblimp and in Storm. Their values must agree."""

from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

from measure import Run, duration, pblimp, ratio, require, storm, table

STORM_SECONDS = 60.0
HERE = "benchmarks/problems"


class Problem(NamedTuple):
    name: str
    folder: str
    constant: str
    query: str
    formula: str


PROBLEMS = [
    Problem("pursuit", "examples", "steps=9", "--post right --max", 'Pmax=? [F "right"]'),
    Problem("inspect", "examples", "days=10", "--reward output --max", 'Rmax=? [F "over"]'),
    Problem("sonar", HERE, "pings=6", "--post right --max", 'Pmax=? [F "right"]'),
    Problem("ice", HERE, "size=30", "--reward seconds --min", 'Rmin=? [F "across"]'),
    Problem("grid", HERE, "size=101", "--post '[x = 0]'", 'P=? [F "west"]'),
    Problem("ruin", HERE, "goal=10000", "--post '[money = 0]'", 'P=? [F "ruined"]'),
]


def agree(ours: Run, theirs: Run, exact: bool) -> bool:
    value = Fraction(theirs.output["value"])
    if exact:
        return ours.exact == value
    # Storm's doubles are good to a relative 1e-6.
    lower, upper = ours.bounds
    return lower * (1 - 2e-6) <= value <= upper * (1 + 2e-6)


def rows(exact: bool) -> Iterator[list[str]]:
    for name, folder, constant, query, formula in PROBLEMS:
        flag = "--exact" if exact else ""
        ours = pblimp(f"mc {folder}/{name}.pblimp --const {constant} {query} {flag}")
        require(ours.result["status"] != "limit-reached", f"{name} hit a limit")
        theirs = storm(f"{HERE}/{name}.prism", formula, constant, exact=exact, limit=STORM_SECONDS)
        if theirs.output is None:
            seconds, over = STORM_SECONDS, "over "
        else:
            require(agree(ours, theirs, exact), f"{name}: {ours.result} but {theirs.output}")
            seconds, over = theirs.output["check"], ""
        yield [
            f"`{name}`, {constant}",
            f"{ours.result['states']:,}",
            str(ours),
            f"{over}{duration(seconds)}, {theirs.megabytes:.0f} MB",
            over + ratio(seconds / ours.seconds),
            ratio(theirs.megabytes / ours.megabytes),
        ]


def run() -> None:
    header = ["problem", "states", "pblimp", "Storm", "speed-up", "memory saved"]
    table("`--exact` against Storm exact", header, rows(exact=True))
    table("The default mode against Storm in doubles", header, rows(exact=False))
