"""A program as the controller of a real environment."""

from collections.abc import Callable
from fractions import Fraction
from typing import Self, SupportsIndex, overload

from . import _arguments, _native
from ._errors import refusal

Value = int | str
#: The call of `Program.deploy` that made a deployment, without its seed. A pickle repeats it.
_Deploy = Callable[..., "Deployment"]


class Deployment:
    """A run of a program that takes its observations from outside; see `Program.deploy`.

    A call that fails leaves it as it was.

    >>> import pblimp
    >>> run = pblimp.parse('''
    ...     sick = sample(bernoulli(0.1));
    ...     test = sample(0.9|sick> + 0.1|1 - sick>);
    ...     observe test;
    ...     treat = Pr(sick) > 0.3;''').deploy()
    >>> run.observe(1)
    >>> run.belief("sick"), run["treat"], run.waiting
    ({0: Fraction(1, 2), 1: Fraction(1, 2)}, 1, 'terminated')
    """

    __module__ = "pblimp"
    # Without this, Python would take `__getitem__` for that of a sequence.
    __iter__ = None

    def __init__(
        self, start: _native.Deployment, seconds: float, deploy: _Deploy, digest: str
    ) -> None:
        self._now = start
        self._seconds = seconds
        self._deploy = deploy
        # The digest of all that `deploy` reads from files, by which a pickle notices an edit.
        self._digest = digest

    def __reduce__(self) -> tuple[_Deploy, tuple[_Deploy, str, int, list[str]]]:
        return _replay, (self._deploy, self._digest, self._now.seed(), self._now.inputs())

    @property
    def timeout(self) -> float:
        """The seconds that each call may take. Raise it to try a call again."""
        return self._seconds

    @timeout.setter
    def timeout(self, seconds: float | None) -> None:
        self._seconds = _arguments.seconds(seconds)

    @property
    def waiting(self) -> str:
        """The method to call next, "observe", "choose" or "tick"; or "terminated" or "diverged"."""
        return self._now.waiting()[0]

    @property
    def ended(self) -> bool:
        """Whether the program has terminated or diverged."""
        return self.line is None

    @property
    def line(self) -> int | None:
        """The line of the statement that waits for an input."""
        return self._now.waiting()[1]

    @property
    def statement(self) -> str | None:
        """The `observe` that waits for its result, as it is written."""
        return self._now.waiting()[2]

    @property
    def options(self) -> list[str]:
        """The options of the `choose` that waits, which no policy decides."""
        return self._now.waiting()[3]

    @property
    def choices(self) -> list[str]:
        """The options that were taken since the last input, in order, that input included."""
        return self._now.choices()

    @property
    def choices_by_tick(self) -> dict[int, list[str]]:
        """The `choices` by the number of ticks that came before them."""
        return self._now.choices_by_tick()

    @property
    def ticks(self) -> int:
        """The number of ticks that the run has passed."""
        return self._now.ticks()

    def observe(self, seen: SupportsIndex | str) -> None:
        """Gives the waiting `observe` its result, and runs on until the next input.

        It is an `Error` if the belief gives that number, truth value or symbol no chance.
        """
        if not isinstance(seen, str) and not hasattr(seen, "__float__"):
            cure = "give a whole number, a truth value or the name of a symbol"
            raise refusal(f"`observe` cannot take {seen!r:.60}", cure)
        text = seen if isinstance(seen, str) else str(_arguments.number("observe", seen))
        self._now = self._now.observe(text, self._seconds)

    def choose(self, option: str) -> None:
        """Takes one of the `options`, and runs on until the next input."""
        self._now = self._now.choose(str(option), self._seconds)

    def tick(self) -> None:
        """Passes the waiting `tick`, and runs on until the next input."""
        self._now = self._now.tick(self._seconds)

    def __getitem__(self, name: str) -> Value:
        """The current value of an observable variable, such as "door" or "count[2]"."""
        return self._now.value(name)

    @overload
    def belief(self, name: str, /) -> dict[Value, Fraction]: ...
    @overload
    def belief(self, name: str, other: str, /, *more: str) -> dict[tuple[Value, ...], Fraction]: ...
    def belief(self, name: str, /, *more: str) -> object:
        """The chance of each value of a variable, or of each joint value of several."""
        rows = self._now.belief([name, *more], self._seconds)
        return {tuple(values) if more else values[0]: chance for values, chance in rows}

    def forecast(self) -> dict[Value, Fraction]:
        """The chance that the belief gives each result of the waiting `observe`."""
        return dict(self._now.forecast(self._seconds))

    def restart(self) -> None:
        """Goes back to the first input. A mixed policy tosses its coin again."""
        self._now = self._now.restart(self._seconds)

    def copy(self) -> Self:
        """An independent copy of the run, which is cheap to make."""
        return type(self)(self._now, self._seconds, self._deploy, self._digest)

    def __copy__(self) -> Self:
        return self.copy()

    def __deepcopy__(self, memo: object) -> Self:
        return self.copy()

    def __repr__(self) -> str:
        state = self.waiting if self.ended else f"waiting to {self.waiting} at line {self.line}"
        return f"<pblimp.Deployment, {state}>"


def _replay(deploy: _Deploy, digest: str, seed: int, inputs: list[str]) -> Deployment:
    run = deploy(seed=seed)
    if run._digest != digest:
        cause = "the program, a table or the policy has changed since this deployment was pickled"
        raise refusal(cause, "restore the files as they were, or call `deploy` to start anew")
    for text in inputs:
        if not text:
            run.tick()
        elif run.waiting == "choose":
            run.choose(text)
        else:
            run.observe(text)
    return run
