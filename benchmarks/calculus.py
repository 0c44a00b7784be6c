"""The symbolic calculus on the paper's example."""

from collections.abc import Iterator

from measure import pblimp, require, table

TREATMENT = "examples/treatment.pblimp --post 'Pr(sick)'"
FREE = "benchmarks/problems/every_threshold.pblimp --post 'Pr(sick)'"


def rows() -> Iterator[list[str]]:
    proof = pblimp(f"verify {FREE} --bound q")
    require(proof.output["verdict"] == "proved", f"the theorem is not proved: {proof.output}")
    yield ["`verify`: the paper's theorem for every q, with no invariant written", str(proof)]
    unrolled = pblimp(f"wp {TREATMENT} --unroll 12")
    bounded = pblimp("mc benchmarks/problems/twelve_tests.pblimp --post 'Pr(sick)' --exact")
    require(unrolled.output["value"] == bounded.result["exact"], "wp and mc disagree")
    yield ["`wp --unroll 12` with q=0.1, whose value equals the unfolding's", str(unrolled)]
    symbolic = pblimp(f"wp {FREE} --unroll 12")
    size = len(symbolic.output["predicate"])
    yield [f"the same with q free: a predicate of {size:,} characters", str(symbolic)]


def run() -> None:
    table("The calculus", ["problem", "pblimp"], rows())
