"""Compares the default engine with unfolding, given equal time, where beliefs never repeat."""

from collections.abc import Iterator

from measure import pblimp, require, table

TREATMENT = "examples/treatment.pblimp --post 'Pr(sick)'"
TIGHT = "--precision 1e-12 --timeout 20"
PROBLEMS = [
    ("`treatment`, q=0.1", f"{TREATMENT} --const q=0.1", ""),
    ("`treatment`, q=0.0001, to 1e-10", f"{TREATMENT} --const q=0.0001", "--precision 1e-10"),
    ("`lander`, to 1e-6", "examples/lander.pblimp --post 'Pr(height > 0)'", ""),
    ("`machine`, for 20 s", "examples/machine.pblimp --post 'Pr(wear = 3)'", TIGHT),
    ("`channel`, for 20 s", "examples/channel.pblimp --post 'Pr(good)'", TIGHT),
]


def rows() -> Iterator[list[str]]:
    for name, problem, goal in PROBLEMS:
        folded = pblimp(f"mc {problem} {goal}")
        plain = pblimp(f"mc {problem} --engine unfold --precision 1e-12 --timeout {folded.seconds}")
        (low, high), (plain_low, plain_high) = folded.bounds, plain.bounds
        require(low <= plain_high and plain_low <= high, f"{name}: the two intervals do not meet")
        width = f"{folded.width:.1e}" if folded.width else "0 (exact)"
        yield [name, str(folded), width, f"{plain.width:.1e}", f"{plain.megabytes:.0f} MB"]


def unfolded() -> Iterator[list[str]]:
    run = pblimp(f"mc {TREATMENT} --const q=0.1 --engine unfold --precision 1e-4")
    yield ["`treatment`, q=0.1, to 1e-4", f"{run.result['states']:,}", str(run)]


def run() -> None:
    header = ["problem", "pblimp", "upper − lower", "by unfolding in that time", "in"]
    table("Folding", header, rows())
    table("Unfolding alone", ["problem", "states", "pblimp"], unfolded())
