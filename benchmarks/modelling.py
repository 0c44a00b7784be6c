"""Times each shorthand of the language against its written-out form, and at ten times the size."""

import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from measure import Run, pblimp, ratio, require, table


class Twins(NamedTuple):
    """One model as two programs, which must give the same value."""

    # It uses the construct that is measured.
    shorthand: str
    # It does without that construct.
    written_out: str
    post: str


def transitions(entries: int) -> Twins:
    width = 100
    rows = [[1 + (i * i + i * j) % 997 for j in range(width)] for i in range(entries // width)]
    start = f"x = sample(uniform(0, {len(rows) - 1}));\n"
    # Equal sums keep the exact weights short, so that the table is what is measured.
    for row in rows:
        row[0] += 1000 * width - sum(row)
    kets = [" + ".join(f"{n}/{1000 * width}|{j}>" for j, n in enumerate(row)) for row in rows]
    cases = "".join(f"x = {i} ? {ket} :\n" for i, ket in enumerate(kets[:-1]))
    return Twins(
        f"const T = {rows};\n{start}y = sample(weighted(T[x]));",
        f"{start}y = sample({cases}{kets[-1]});",
        "Ex(y)",
    )


def argmax(cells: int) -> Twins:
    start = f"x = sample(uniform(0, {cells - 1})); x = sample(|x * x % {cells - 3}>);\n"
    tests = (f"infer (Pr(x = {c}) > Pr(x = best)) {{ best = {c}; }}\n" for c in range(cells))
    shorthand = f"{start}best = argmax(Pr(x = c) for c in 0..<{cells});"
    return Twins(shorthand, start + "".join(tests), "best")


def findings(count: int) -> Twins:
    rows = [[10 + (7 * i + 31 * k) % 80 for k in range(3)] + [i % 2] for i in range(count)]
    start = "illness = sample(uniform(0, 2));\n"
    model_first = (
        f"const F = {rows};\nhidden sign[len(F)];\n{start}"
        "for s in 0..<len(F) { sign[s] = sample(bernoulli(F[s][illness] / 100)); }\n"
        "for s in 0..<len(F) { condition(sign[s] = F[s][3]); }"
    )
    in_turn = (
        f"sign = sample(bernoulli((illness = 0 ? {a} : illness = 1 ? {b} : {c}) / 100));"
        f" condition(sign = {seen});\n"
        for a, b, c, seen in rows
    )
    return Twins(model_first, start + "".join(in_turn), "Pr(illness = 1)")


def rounds(count: int) -> Twins:
    body = "n = (n + i) % 7;"
    written_out = f"i = 1; while (i <= {count}) {{ {body} i = i + 1; }}"
    return Twins(f"for i in 1..{count} {{ {body} }}", written_out, "n")


def solve(path: Path, text: str, post: str) -> Run:
    path.write_text(text)
    run = pblimp(f"mc '{path}' --post '{post}' --timeout 300")
    require(run.result["status"] != "limit-reached", f"{text[:60]} hit a limit")
    return run


def rows(path: Path) -> Iterator[list[str]]:
    problems: list[tuple[str, Callable[[int], Twins], int]] = [
        ("entries in a table", transitions, 100_000),
        ("cells in an `argmax`", argmax, 1_000),
        ("findings after the model", findings, 200),
        ("rounds of a `for`", rounds, 1_000_000),
    ]
    for name, generate, size in problems:
        text, written_out, post = generate(size)
        run, twin = solve(path, text, post), solve(path, written_out, post)
        (low, high), (twin_low, twin_high) = run.bounds, twin.bounds
        require(low <= twin_high and twin_low <= high, f"the twins with {name} disagree")
        large = solve(path, generate(10 * size).shorthand, post)
        yield [
            f"{size:,} {name}",
            str(run),
            ratio(run.seconds / twin.seconds),
            ratio(large.seconds / run.seconds),
            ratio(large.megabytes / run.megabytes),
        ]


def run() -> None:
    header = ["problem", "cost", "time against written out", "time at 10×", "memory at 10×"]
    with tempfile.TemporaryDirectory() as folder:
        table("The modelling language", header, rows(Path(folder) / "model.pblimp"))
