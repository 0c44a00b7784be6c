"""How time and memory grow with the size of a model, and of a program."""

import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from measure import pblimp, ratio, require, table


class Generated(NamedTuple):
    program: str
    post: str


def parts(count: int) -> Generated:
    priors = [f"bad{i} = sample(bernoulli({i % 40 + 1}/100));" for i in range(count)]
    tests = [
        f"test = sample(bernoulli(bad{i} ? 0.9 : 0.05)); observe test;"
        f" infer (p(bad{i}) > 0.5) {{ swapped = swapped + 1; }}"
        for i in range(count)
    ]
    return Generated("\n".join(priors + tests), "swapped")


def chain(length: int, observed: bool = False) -> Generated:
    lines = ["x0 = sample(bernoulli(1/2));"]
    for i in range(1, length):
        lines.append(f"x{i} = sample(bernoulli(x{i - 1} ? 0.9 : 0.2));")
        if observed:
            lines.append(f"y{i} = sample(bernoulli(x{i} ? 0.8 : 0.3)); observe y{i};")
    return Generated("\n".join(lines), f"Pr(x{length - 1})")


def statements(count: int) -> Generated:
    lines = (f"x{i + 1} = (x{i} + {i}) % 7;" for i in range(count))
    return Generated("\n".join(["x0 = 1;", *lines]), f"x{count}")


def kets(count: int) -> Generated:
    return Generated(f"x = sample({' + '.join(f'1/{count}|{i}>' for i in range(count))});", "Ex(x)")


def arms(count: int) -> Generated:
    cases = " else ".join(f"if (n = {i}) {{ m = {i % 3}; }}" for i in range(count))
    return Generated(f"x = sample(uniform({count - 9}, {count})); n = observe x; {cases}", "m")


def compared(name: str, small: str, large: str) -> list[str]:
    before, after = pblimp(small), pblimp(large)
    require(after.result["status"] != "limit-reached", f"{large} hit a limit")
    sizes = [f"{run.result['states']:,} states: {run}" for run in (before, after)]
    growth = [after.seconds / before.seconds, after.megabytes / before.megabytes]
    return [name, *sizes, *map(ratio, growth)]


def rows(folder: Path) -> Iterator[list[str]]:
    inspect = "mc examples/inspect.pblimp --reward output --max --engine unfold --const days="
    yield compared("`inspect`, 11 and 13 days", f"{inspect}11", f"{inspect}13")
    deep = "mc benchmarks/problems/long_chain.pblimp --post 'Pr(!stopped)' --const length="
    yield compared("`long_chain`, 10^5 and 10^6 deep", f"{deep}100000", f"{deep}1000000")

    generated: list[tuple[str, Callable[[int], Generated], int]] = [
        ("independent parts", parts, 40),
        ("variables in a hidden chain", chain, 10_000),
        ("the same, each one observed", lambda length: chain(length, observed=True), 1_000),
        ("statements", statements, 100_000),
        ("kets in one sum", kets, 100_000),
        ("arms of `else if`", arms, 10_000),
    ]
    for name, generate, size in generated:
        lines = []
        for count in (size // 10, size):
            text, post = generate(count)
            (folder / f"{count}.pblimp").write_text(text)
            lines.append(f"mc '{folder}/{count}.pblimp' --post '{post}'")
        yield compared(f"{size // 10:,} and {size:,} {name}", *lines)


def run() -> None:
    with tempfile.TemporaryDirectory() as folder:
        table("Scale", ["problem", "smaller", "larger", "time", "memory"], rows(Path(folder)))
