"""A program, with a method for each command."""

from collections.abc import Callable, Mapping
from copy import copy
from functools import partial
from hashlib import sha256
from pathlib import Path

from . import _arguments as args
from . import _native, results
from ._arguments import Constants, File, Number, Scenarios, Sweeps, Texts
from ._deployment import Deployment
from ._errors import refusal, warn

#: The call that made a program. A pickle repeats it.
_Origin = tuple[Callable[..., "Program"], tuple[object, ...]]


def load(
    path: File, *, timeout: float | None = None, max_memory: int | str | None = None
) -> "Program":
    """Reads a program from a file, or a model whose name ends in `.pomdp`, `.prism` or `.drn`."""
    native = _native.Program.read(path, args.limits(timeout, max_memory))
    return Program(native, (partial(load, max_memory=max_memory), (Path(path).absolute(),)))


def parse(
    text: str,
    name: str = "<string>",
    *,
    timeout: float | None = None,
    max_memory: int | str | None = None,
) -> "Program":
    """Parses a program. Errors call it `name`, whose ending tells the language as in `load`."""
    limits = args.limits(timeout, max_memory)
    native = _native.Program.parse(name, text, name.lower().endswith((".pomdp", ".pomdpx")), limits)
    return Program(native, (partial(parse, max_memory=max_memory), (text, name)))


def _policy(policy: results.Policy | File | None) -> str | Path | None:
    """Its JSON, or the path of its file."""
    if isinstance(policy, results.Policy):
        return policy.to_json()
    return None if policy is None else Path(policy)


def _refuse_objective(objective: bool, *criteria: Texts) -> None:
    if objective and any(criteria):
        cause = "`max` and `min` cannot be used with an aim or a requirement"
        raise refusal(cause, "leave them out; `minimise` or `maximise` says what is best")


class Program:
    """A parsed program, from `load` or `parse`. It prints as source text, without its comments.

    Methods are named after the commands, and keywords after their options. These recur:

    post, reward, query
        A query, or a list of them. `query` takes any form, such as "ever(w = 3) within 10" or
        "average cost". With none, it is the chance to terminate.
    prop, props
        For a model in PRISM's language or in DRN: a property or a list of them, and a file of
        properties. With no query at all, it is the `.props` file beside the model.
    const, actual
        Values by name. A float means its shortest decimal. Nested lists, an array, a frame, the
        `Path` of a data file, or a `Table` make a table. A string is read as on the command line.
    sweep
        Several numbers for each name; every combination is answered. The key "actual q" sweeps
        the actual value of `q`. A data frame stands for `scenarios`.
    scenarios
        A data frame, a list of dicts or a file, with a point for each row. Headings name constants.
    follow
        With `choose`, a `Policy` or the file of one, which then makes the choices.
    max, min
        With `choose`, which controller is meant.
    timeout, max_memory, threads
        Seconds, or None for no limit; bytes or text such as "2GB", on top of what Python holds
        already; and the number of threads, on which no result depends.

    Bad input raises `Error`. Once the program is compiled, a limit is no error: the result has the
    bounds so far. Before that, it raises `LimitError`. Ctrl-C raises `Interrupted`, which has the
    bounds too. Other threads run during a call.
    """

    __module__ = "pblimp"

    def __init__(self, native: _native.Program, origin: _Origin) -> None:
        self._native, self._origin = native, origin

    def __reduce__(self) -> _Origin:
        return self._origin

    def __repr__(self) -> str:
        return f"<pblimp.Program from {self._origin[1][-1]}>"

    def __str__(self) -> str:
        return self._native.text()

    def check(
        self,
        *,
        post: Texts = (),
        reward: Texts = (),
        query: Texts = (),
        prop: Texts = (),
        props: File | None = None,
        const: Constants = None,
        timeout: float | None = None,
        max_memory: int | str | None = None,
    ) -> results.Summary:
        """Finds the errors in the program and its queries without solving, and lists its names."""
        limits = args.limits(timeout, max_memory)
        model = self._native.compile(
            args.question(limits, post, reward, query, prop, props, const), limits
        )
        return results.Summary._of(model.check())

    def mc(
        self,
        *,
        post: Texts = (),
        reward: Texts = (),
        query: Texts = (),
        prop: Texts = (),
        props: File | None = None,
        const: Constants = None,
        follow: results.Policy | File | None = None,
        sweep: Sweeps = None,
        scenarios: Scenarios = None,
        actual: Constants = None,
        max: bool = False,
        min: bool = False,
        minimise: Texts = (),
        maximise: Texts = (),
        require: Texts = (),
        nodes: int | None = None,
        pareto: bool = False,
        distribution: Texts = (),
        explain: int = 0,
        exact: bool = False,
        precision: float = 1e-6,
        relative: bool = False,
        engine: str = "auto",
        method: str = "auto",
        policy: File | None = None,
        controller: File | None = None,
        report: File | None = None,
        max_states: int | None = None,
        max_depth: int | None = None,
        timeout: float | None = 60,
        max_memory: int | str | None = None,
        threads: int | None = None,
    ) -> results.Results:
        """Answers the queries: exactly, or with bounds that hold the true value.

        With `choose` and neither `max` nor `min`, both are answered. `distribution` adds the chance
        of each result of a value, and `explain` so many of the runs that add most to each query.
        `policy`, `controller` and `report` name files to write.

        `minimise` or `maximise` asks for the best one controller that meets `require`, with at most
        `nodes` nodes. The results are then the aim, each requirement, and the other queries under
        that controller. With two aims, of which those of `minimise` come first, `pareto` gives the
        trade-off.
        """
        _refuse_objective(max or min, minimise, maximise, require)
        more = {
            **args.specification(minimise, maximise, require, nodes, pareto),
            "distributions": args.texts("distribution", distribution),
            "explain": args.whole("explain", explain, 0, 10_000),
        }
        limits = args.limits(timeout, max_memory, threads)
        question = args.question(
            limits,
            post,
            reward,
            query,
            prop,
            props,
            const,
            sweep,
            actual,
            scenarios,
            _policy(follow),
        )
        request = {"question": question, **more}
        solver = args.solver(
            args.maximum(min, max),
            exact,
            precision,
            relative,
            engine,
            method,
            max_states,
            max_depth,
        )
        files = [policy, controller, report]
        return results.Results._of(self._native.mc(request, limits, solver, files))

    def policy(
        self,
        *,
        post: Texts = (),
        reward: Texts = (),
        query: Texts = (),
        prop: Texts = (),
        props: File | None = None,
        const: Constants = None,
        max: bool = False,
        min: bool = False,
        minimise: Texts = (),
        maximise: Texts = (),
        require: Texts = (),
        nodes: int | None = None,
        exact: bool = False,
        precision: float = 1e-6,
        relative: bool = False,
        engine: str = "auto",
        method: str = "auto",
        max_states: int | None = None,
        max_depth: int | None = None,
        timeout: float | None = 60,
        max_memory: int | str | None = None,
        threads: int | None = None,
    ) -> results.Policy:
        """The best controller for a query or an aim, as `mc(policy=FILE)` would write it."""
        _refuse_objective(max or min, minimise, maximise, require)
        solver = args.solver(
            args.maximum(min, max),
            exact,
            precision,
            relative,
            engine,
            method,
            max_states,
            max_depth,
        )
        limits = args.limits(timeout, max_memory, threads)
        request = {
            "question": args.question(limits, post, reward, query, prop, props, const),
            "distributions": [],
            "explain": 0,
            **args.specification(minimise, maximise, require, nodes),
        }
        return results.Policy._of(self._native.policy(request, limits, solver))

    def tune(
        self,
        *,
        vary: Mapping[str, tuple[Number, Number] | str],
        require: Texts = (),
        minimise: str | None = None,
        maximise: str | None = None,
        minimize: str | None = None,
        maximize: str | None = None,
        confidence: float | None = None,
        post: Texts = (),
        reward: Texts = (),
        query: Texts = (),
        prop: Texts = (),
        props: File | None = None,
        const: Constants = None,
        follow: results.Policy | File | None = None,
        sweep: Sweeps = None,
        actual: Constants = None,
        max: bool = False,
        min: bool = False,
        exact: bool = False,
        precision: float = 1e-6,
        relative: bool = False,
        engine: str = "auto",
        method: str = "auto",
        report: File | None = None,
        max_states: int | None = None,
        max_depth: int | None = None,
        timeout: float | None = 60,
        max_memory: int | str | None = None,
        threads: int | None = None,
    ) -> results.Tuning:
        """Finds the best setting of up to three constants that is proved to meet the requirements.

        `vary` has the two ends of each constant's range. A requirement is such as
        "Pr(sick) <= 0.01", and the aim is a post or "reward NAME". Only actual values can be swept;
        each query then counts with its worst value. With `confidence`, random runs may decide where
        the bounds do not.
        """
        args.at_most_one(minimise=minimise, maximise=maximise, minimize=minimize, maximize=maximize)
        more = {
            "vary": args.ranges(vary),
            "require": args.texts("require", require),
            "minimise": args.texts("minimise", minimise or minimize),
            "maximise": args.texts("maximise", maximise or maximize),
            "confidence": args.positive_or_none("confidence", confidence),
        }
        limits = args.limits(timeout, max_memory, threads)
        question = args.question(
            limits, post, reward, query, prop, props, const, sweep, actual, follow=_policy(follow)
        )
        request = {"question": question, **more}
        solver = args.solver(
            args.maximum(min, max),
            exact,
            precision,
            relative,
            engine,
            method,
            max_states,
            max_depth,
        )
        return results.Tuning._of(self._native.tune(request, limits, solver, report))

    def export(
        self,
        output: File,
        *,
        post: Texts = (),
        reward: Texts = (),
        query: Texts = (),
        prop: Texts = (),
        props: File | None = None,
        const: Constants = None,
        follow: results.Policy | File | None = None,
        model: str | None = None,
        format: str | None = None,
        exact: bool = False,
        keep: Texts = (),
        max_states: int | None = None,
        max_depth: int | None = None,
        timeout: float | None = 60,
        max_memory: int | str | None = None,
    ) -> results.Exported:
        """Writes a model for PRISM, Storm, SARSOP or Graphviz, and the files that go with it.

        The format follows the extension of `output`. `model` is "belief", "pomdp" or "hidden".
        """
        request = {
            "output": output,
            "model": model,
            "format": format,
            "exact": bool(exact),
            "keep": args.texts("keep", keep),
            **args.extent(max_states, max_depth),
        }
        limits = args.limits(timeout, max_memory)
        compiled = self._native.compile(
            args.question(limits, post, reward, query, prop, props, const, follow=_policy(follow)),
            limits,
        )
        return results.Exported._of(compiled.export(request))

    def import_(
        self,
        output: File | None = None,
        *,
        prop: Texts = (),
        props: File | None = None,
        const: Constants = None,
        timeout: float | None = None,
        max_memory: int | str | None = None,
    ) -> results.Converted:
        """Turns a `.pomdp`, `.prism` or `.drn` file into a program, and writes that to `output`."""
        limits = args.limits(timeout, max_memory)
        model = self._native.compile(args.question(limits, (), (), (), prop, props, const), limits)
        return results.Converted._of(model.import_pomdp(output))

    def wp(
        self,
        *,
        post: Texts = (),
        reward: Texts = (),
        query: Texts = (),
        prop: Texts = (),
        props: File | None = None,
        const: Constants = None,
        unroll: int | None = None,
        steps: bool = False,
        max: bool = False,
        min: bool = False,
        timeout: float | None = 60,
        max_memory: int | str | None = None,
    ) -> results.Preexpectations:
        """Calculates the weakest preexpectation. Constants without a value stay symbolic.

        `unroll` reads every `while` as `while^N`, and `steps` adds the predicate at each statement.
        """
        unroll = args.whole_or_none("unroll", unroll, 0)
        limits = args.limits(timeout, max_memory)
        question = args.question(limits, post, reward, query, prop, props, const)
        outcome = self._native.wp(question, limits, args.maximum(min, max), unroll, bool(steps))
        return results.Preexpectations._of(outcome)

    def verify(
        self,
        *,
        post: Texts = (),
        reward: Texts = (),
        query: Texts = (),
        prop: Texts = (),
        props: File | None = None,
        const: Constants = None,
        follow: results.Policy | File | None = None,
        bound: Number | None = None,
        assume: Texts = (),
        confidence: float | None = None,
        max: bool = False,
        min: bool = False,
        timeout: float | None = 60,
        max_memory: int | str | None = None,
    ) -> results.Verification:
        """Proves that the query is at most `bound`, for all free constants that meet `assume`.

        Invariants need Z3: `pip install z3-solver`. With `confidence`, random runs may decide where
        no proof is found.
        """
        args.at_most_one(max=max, min=min)
        claim = {"bound": args.quantity("bound", bound), "assume": args.texts("assume", assume)}
        limits = args.limits(timeout, max_memory)
        request = {
            "question": args.question(
                limits, post, reward, query, prop, props, const, follow=_policy(follow)
            ),
            **claim,
        }
        level = args.positive_or_none("confidence", confidence)
        return results.Verification._of(
            self._native.verify(request, limits, args.maximum(min, max), level)
        )

    def simulate(
        self,
        *,
        post: Texts = (),
        reward: Texts = (),
        query: Texts = (),
        prop: Texts = (),
        props: File | None = None,
        const: Constants = None,
        sweep: Sweeps = None,
        scenarios: Scenarios = None,
        actual: Constants = None,
        runs: int = 10_000,
        precision: float | None = None,
        seed: int = 0,
        confidence: float = 0.99,
        trace: bool = False,
        max: bool = False,
        min: bool = False,
        random: bool = False,
        policy: results.Policy | File | None = None,
        follow: results.Policy | File | None = None,
        max_steps: int | None = None,
        max_ticks: int | None = None,
        timeout: float | None = 60,
        max_memory: int | str | None = None,
        threads: int | None = None,
    ) -> results.Estimates:
        """Estimates the queries from random runs, or with `trace` shows one run.

        `choose` follows the best controller for `max` or `min`, or a `policy`, or is `random`. The
        default is `max`, or `min` for a `.pomdp` file of costs. `follow` is the same as `policy`.
        With `precision`, `runs` is ignored, and runs are made until each interval is that narrow.
        """
        args.at_most_one(max=max, min=min, random=random, policy=policy, follow=follow)
        limits = args.limits(timeout, max_memory, threads)
        question = args.question(
            limits, post, reward, query, prop, props, const, sweep, actual, scenarios
        )
        model = self._native.compile(question, limits)
        simulation: dict[str, object] = {
            "runs": args.whole("runs", runs, 1),
            "precision": args.positive_or_none("precision", precision),
            "seed": args.whole("seed", seed, 0),
            "confidence": args.positive("confidence", confidence),
            "maximum": None if random else bool(max) or not (min or model.has_costs()),
            "policy": _policy(follow if policy is None else policy),
            "max_steps": args.whole_or_none("max_steps", max_steps, 0),
            "max_ticks": args.whole_or_none("max_ticks", max_ticks, 1),
        }
        return results.Estimates._of((model.trace if trace else model.simulate)(simulation))

    def crosscheck(
        self,
        *,
        post: Texts = (),
        reward: Texts = (),
        query: Texts = (),
        prop: Texts = (),
        props: File | None = None,
        const: Constants = None,
        unroll: int | None = None,
        runs: int = 20_000,
        seed: int = 0,
        timeout: float | None = 60,
        max_memory: int | str | None = None,
    ) -> results.Crosscheck:
        """Answers the queries with every engine, and with Storm and PRISM if they are there."""
        unroll = args.whole_or_none("unroll", unroll, 0)
        runs, seed = args.whole("runs", runs, 1), args.whole("seed", seed, 0)
        limits = args.limits(timeout, max_memory)
        model = self._native.compile(
            args.question(limits, post, reward, query, prop, props, const), limits
        )
        return results.Crosscheck._of(model.crosscheck(unroll, runs, seed))

    def deploy(
        self,
        *,
        const: Constants = None,
        policy: results.Policy | File | None = None,
        keep: Texts | None = None,
        seed: int | None = None,
        waits_at_ticks: bool = False,
        timeout: float | None = 60,
    ) -> Deployment:
        """Starts the program as the controller of an environment, and runs it to its first input.

        A `policy` resolves `choose`; without one, the caller does. `keep` names the variables that
        will be asked for, which saves work; the default is all. `timeout` holds for each input.
        `seed` fixes the coin that a mixed policy tosses at the start of each run. With
        `waits_at_ticks`, the run also pauses at each `tick`.
        """
        kept = None if keep is None else args.texts("keep", keep)
        limits = args.limits(timeout)
        model = self._native.compile(args.question(limits, (), (), (), (), None, const), limits)
        saved, seed = _policy(policy), args.whole_or_none("seed", seed, 0)
        start = model.deploy(saved, kept, seed, bool(waits_at_ticks))
        warn(start.warnings())
        again = partial(
            self.deploy,
            const=copy(const),
            policy=saved.absolute() if isinstance(saved, Path) else policy,
            keep=kept,
            waits_at_ticks=waits_at_ticks,
            timeout=timeout,
        )
        policy_file = saved.read_bytes() if isinstance(saved, Path) else b""
        digest = sha256(model.digest().encode() + b"\n".join(policy_file.split())).hexdigest()
        return Deployment(start, args.seconds(timeout), again, digest)
