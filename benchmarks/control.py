"""How soon does pblimp reach the gap that SARSOP has after ten seconds, one thread each?"""

import os
import re
import resource
import shlex
import statistics
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

from measure import BINARIES, Run, duration, once, pblimp, ratio, require, table

SECONDS = 10
# The parameters of the point-based search were tuned on these models.
TUNED = ["network", "hallway", "tiger-grid", "tag-avoid", "mit", "aloha.10", "machine"]
UNTUNED = [
    "hallway2",
    "cit",
    "pentagon",
    "fourth",
    "aloha.30",
    "learning.c3",
    "query.s4",
    "milos-aaai97",
    "saci-s100-a10-z31",
]
ROCKSAMPLE = ["benchmarks/problems/rocksample.pblimp", "--reward", "science", "--max"]
BLIND = ["benchmarks/problems/blind_grid.pblimp", "--reward", "moves", "--min"]
# A line of SARSOP's progress: time, trials, backups, lower, upper, gap, vectors, beliefs.
PROGRESS = re.compile(r"^ *([\d.]+) +\d+ +\d+ +(\S+) +(\S+) +\S+ +\d+ +\d+ *$", re.MULTILINE)


def sarsop(solver: str, model: Path) -> tuple[float, float, float]:
    """Runs SARSOP, and returns its processor time, loading included, and its two bounds."""
    command = [solver, str(model), "--timeout", str(SECONDS), "--precision", "1e-3"]
    with tempfile.TemporaryDirectory() as folder:
        done = subprocess.run(
            command, cwd=folder, capture_output=True, text=True, timeout=60 * SECONDS, check=False
        )
    lines = PROGRESS.findall(done.stdout)
    require(bool(lines), f"SARSOP printed no bounds for {model}:\n{done.stderr}")
    seconds, lower, upper = map(float, lines[-1])
    loading = re.search(r"loading time : ([\d.]+)", done.stdout)
    return seconds + (float(loading[1]) if loading else 0), lower, upper


def ours(arguments: list[str]) -> tuple[float, Run]:
    """Runs pblimp, and returns its processor time, as SARSOP reports its own, and the run."""
    command = [str(BINARIES / "pblimp"), "mc", *arguments, "--threads", "1", "--json"]
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    run = once(command)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime, run


def race(name: str, solver: str, model: Path, arguments: list[str]) -> tuple[float, list[str]]:
    """Returns pblimp's speed-up, or 0 if it misses SARSOP's gap, and the row of the table."""
    their_time, low, high = sarsop(solver, model)
    gap = max(high - low, 1e-3)
    # --precision is relative to the bounds, so it is lowered until a run stops within the gap.
    precision = gap / max(1, min(abs(low), abs(high)))
    while True:
        seconds, run = ours([*arguments, "--precision", str(precision), "--timeout", str(SECONDS)])
        if run.width <= gap or run.result["status"] == "limit-reached":
            break
        precision *= 0.9
    (lower, upper), slack = run.bounds, 1e-3 * max(1, abs(low))
    # The slack is needed because SARSOP prints six digits, and does not normalise rounded rows.
    require(low - slack <= upper and lower <= high + slack, f"{name}: the intervals do not meet")
    speed_up = their_time / seconds if run.width <= gap else 0
    theirs = [f"[{low:.5g}, {high:.5g}]", duration(their_time)]
    found = [f"[{lower:.5g}, {upper:.5g}]", duration(seconds)]
    return speed_up, [name, *theirs, *found, ratio(speed_up) if speed_up else "not reached"]


def rows(solver: str, folder: Path) -> Iterator[list[str]]:
    # SARSOP gets its own factored file, which keeps the position out of the belief too.
    entries = [("RockSample(7, 8) *", folder / "RockSample_7_8.pomdpx", ROCKSAMPLE)]
    for name in TUNED + UNTUNED:
        model = folder / f"{name}.pomdp"
        entries.append((f"`{name}`{' *' if name in TUNED else ''}", model, [str(model)]))
    speed_ups = []
    for name, model, arguments in entries:
        if model.is_file():
            speed_up, row = race(name, solver, model, arguments)
            speed_ups.append(speed_up)
            yield row
        else:
            yield [name, f"{model.name} is absent", "", "", "", ""]
    if speed_ups:
        yield ["median", "", "", "", "", ratio(statistics.median(speed_ups))]


def undiscounted() -> Iterator[list[str]]:
    for limit in (1, 7):
        lower, upper = ours([*BLIND, "--timeout", str(limit)])[1].bounds
        yield ["`blind_grid`", f"{limit} s", f"[{lower:.4g}, {upper:.4g}]"]


def threads() -> Iterator[list[str]]:
    for precision in ("0.15", "0.12"):
        line = f"mc {shlex.join(ROCKSAMPLE)} --precision {precision} --threads"
        runs = {count: pblimp(f"{line} {count}") for count in sorted({1, os.cpu_count() or 1})}
        for count, run in runs.items():
            require(run.bounds == runs[1].bounds, "the bounds depend on the number of threads")
            yield [precision, str(count), str(run), ratio(runs[1].seconds / run.seconds)]


def run() -> None:
    table("RockSample(7, 8)", ["precision", "threads", "pblimp", "speed-up"], threads())
    table("Control without a discount", ["problem", "time", "pblimp"], undiscounted())
    solver, folder = os.environ.get("PBLIMP_SARSOP"), os.environ.get("PBLIMP_POMDPS")
    if not solver or not Path(solver).is_file():
        print("\nNo race with SARSOP: set PBLIMP_SARSOP to the path of its solver, pomdpsol.")
    elif not folder or not Path(folder).is_dir():
        print("\nNo race with SARSOP: set PBLIMP_POMDPS to a folder with Cassandra's .pomdp files.")
    else:
        header = ["model", "SARSOP", "in", "pblimp", "in", "speed-up"]
        table("Against SARSOP", header, rows(str(Path(solver).resolve()), Path(folder).resolve()))
