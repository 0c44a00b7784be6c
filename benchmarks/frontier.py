"""Checks the bounds on programs whose unfolding is cut off against known values, at two sizes."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from measure import pblimp, require, table

GEOMETRIC = "while (!h) { c = sample(bernoulli(1 / N)); h = observe c; n = n + 1; }"
COUNTED = "while (n < N) { n = n + 1; reward r += 1; }"
# It ends at a lead of N tests: always if a = 1, and else with chance (2/3)^N.
ONE_SIDED = """a = sample(bernoulli(1/2));
while (Pr(a) < 1 / (1 + pow(2/3, N))) { t = sample(bernoulli(a ? 0.6 : 0.4)); observe t; }"""


def problems(n: int) -> list[tuple[str, str, str, float]]:
    return [
        (f"a counter with mean {n}", GEOMETRIC, "--post n", n),
        (f"a loop of {n} rounds, cut off at 5 states", COUNTED, "--reward r --max-states 5", n),
        (f"a one-sided test that needs a lead of {n}", ONE_SIDED, "", (1 + (2 / 3) ** n) / 2),
    ]


def rows() -> Iterator[list[str]]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "program.pblimp"
        for size in (10, 100):
            for name, text, query, value in problems(size):
                path.write_text(text)
                run = pblimp(f"mc {path} {query} --const N={size} --timeout 20")
                low, high = run.bounds
                require(low - 1e-12 <= value <= high + 1e-12, f"{name}: the bounds miss {value}")
                yield [name, f"[{low:.7g}, {high:.7g}]", f"{run.result['states']:,}", str(run)]


def run() -> None:
    table("Bounds beyond the explored states", ["problem", "bounds", "states", "pblimp"], rows())
