"""Times the simulator against a plain loop in C, and on problems of two sizes."""

import os
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from measure import ROOT, duration, pblimp, ratio, require, table

RUNS = 500_000
DETECTION = "simulate examples/detection.pblimp --post 'Pr(!changed)' --reward delay"
TUTOR = "simulate examples/tutor.pblimp --post 'Pr(!mastered())'"
# A name, a command, and the constants for one and for ten times the size.
SIZES = [
    ("`detection`, a change after 100 or 1,000 rounds", DETECTION, "onset=0.01", "onset=0.001"),
    ("`tutor`, 3 or 30 skills", TUTOR, "skills=3", "skills=30"),
]


def plain_c() -> tuple[float, float]:
    """The seconds that the C program takes, and its rate of false alarms."""
    with tempfile.TemporaryDirectory() as folder:
        binary = str(Path(folder) / "detection")
        source = str(ROOT / "benchmarks" / "detection.c")
        subprocess.run([os.environ.get("CC", "cc"), "-O2", source, "-o", binary], check=True)
        started = time.perf_counter()
        output = subprocess.check_output([binary, str(RUNS)], text=True)
        return time.perf_counter() - started, float(output.split()[1].rstrip(","))


def against_c() -> Iterator[list[str]]:
    seconds, rate = plain_c()
    means = set()
    for threads in sorted({1, os.cpu_count() or 1}):
        run = pblimp(f"{DETECTION} --runs {RUNS} --threads {threads}")
        low, high = run.bounds
        require(low <= rate <= high, f"the C program's {rate} is outside [{low}, {high}]")
        means.add(run.result["mean"])
        yield [str(threads), str(run), duration(seconds), ratio(run.seconds / seconds)]
    require(len(means) == 1, "the estimate depends on the number of threads")


def sizes() -> Iterator[list[str]]:
    for name, command, *constants in SIZES:
        small, large = (pblimp(f"{command} --threads 1 --const {each}") for each in constants)
        yield [name, str(small), str(large), ratio(large.seconds / small.seconds)]


def run() -> None:
    header = ["threads", "pblimp", "C, one thread", "pblimp / C"]
    table(f"{RUNS:,} random runs of `detection`", header, against_c())
    table("10,000 random runs, one thread", ["problem", "1×", "10×", "ratio"], sizes())
