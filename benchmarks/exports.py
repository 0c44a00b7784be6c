"""What it costs to write a large model, and what it costs Storm to load one."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from measure import duration, pblimp, ratio, require, storm, table

CHANNEL = "examples/channel.pblimp --post 'Pr(good)'"
MILLION = [
    ("pursuit", "examples/pursuit.pblimp --post right --const steps=10", 2_000_000),
    ("channel", CHANNEL, 1_000_000),
]


def written(folder: Path) -> Iterator[list[str]]:
    for name, problem, states in MILLION:
        solved = pblimp(f"mc {problem} --engine unfold --max-states {states}")
        for extension in ("drn", "umb"):
            path = folder / f"model.{extension}"
            run = pblimp(f"export {problem} --max-states {states} -o '{path}'")
            build, write = (run.output["seconds"][phase] for phase in ("build", "write"))
            yield [
                f"`{name}`, {run.output['states']:,} states",
                f"{extension.upper()}, {path.stat().st_size / 1e6:.0f} MB",
                duration(build),
                duration(write),
                ratio(write / build),
                ratio(run.megabytes / solved.megabytes),
            ]


def loaded(folder: Path) -> Iterator[list[str]]:
    path = folder / "model.prism"
    for states in (10_000, 100_000):
        pblimp(f"export {CHANNEL} --max-states {states} -o '{path}'")
        ours = pblimp(f"mc {CHANNEL} --engine unfold --max-states {states}")
        theirs = storm(str(path), 'R{"post"}=? [C]', exact=False, limit=600)
        require(theirs.output is not None, "Storm did not load the model")
        require(float(theirs.output["value"]) <= ours.bounds[1], "Storm is above the upper bound")
        seconds = theirs.output["load"]
        yield [f"{states:,}", duration(seconds), f"{seconds / states * 1e6:.0f} µs"]


def run() -> None:
    with tempfile.TemporaryDirectory() as name:
        header = ["model", "file", "unfold", "write", "write / unfold", "memory / that of `mc`"]
        table("Writing a million states", header, written(Path(name)))
        header = ["states of `channel`", "Storm parses and builds it in", "per state"]
        table("Loading a PRISM file", header, loaded(Path(name)))
