"""Reads the commands' JSON documents into dataclasses, by the types of their fields."""

import dataclasses
import functools
import json
import types
import typing
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from fractions import Fraction
from typing import TYPE_CHECKING, Any, Generic, Self, TypeVar, overload

from . import _arguments, _native
from ._errors import Interrupted, warn

if TYPE_CHECKING:
    import pandas

T = TypeVar("T")


class _LongFraction(Fraction):
    """A fraction whose digits would flood the screen, if Python agreed to print them at all."""

    def __repr__(self) -> str:
        return f"<a long Fraction, about {to_float(self)}>"


def _fraction(text: str) -> Fraction | float:
    if text.endswith("inf"):
        return float(text)
    # `Decimal` reads any number of digits, which `int` refuses.
    numerator, _, denominator = text.partition("/")
    kind = Fraction if len(text) < 200 else _LongFraction
    return kind(int(Decimal(numerator)), int(Decimal(denominator or 1)))


@functools.cache
def _fields(kind: Any) -> list[tuple[str, Any]]:
    hints = typing.get_type_hints(kind)
    return [(it.name, hints[it.name]) for it in dataclasses.fields(kind) if it.init]


def _decode(kind: Any, value: Any) -> Any:
    """A list or a dict that a document leaves out is empty, and anything else is None."""
    origin, parts = typing.get_origin(kind), typing.get_args(kind)
    if origin is list:
        return [_decode(parts[0], item) for item in value or ()]
    if origin is dict:
        return {key: _decode(parts[1], item) for key, item in (value or {}).items()}
    if value is None:
        return None
    if origin is types.UnionType:
        return _decode(parts[0], value)
    if isinstance(kind, type) and dataclasses.is_dataclass(kind):
        fields = _fields(kind)
        return kind(**{name: _decode(of, value.get(name.rstrip("_"))) for name, of in fields})
    return _fraction(value) if kind is Fraction else float(value) if kind is float else value


@dataclass(frozen=True, repr=False)
class Document:
    """What a command found. It prints as the command's text."""

    _text: str = field(init=False, compare=False)
    _json: str = field(init=False, compare=False)

    @classmethod
    def _of(cls, outcome: _native.Outcome) -> Self:
        document: Self = _decode(cls, json.loads(outcome.json))
        vars(document).update(_text=outcome.text, _json=outcome.json)
        document._keep(outcome)
        if outcome.interrupted:
            raise Interrupted(document)
        for diagnostics in outcome.warnings:
            warn(diagnostics)
        return document

    def _keep(self, outcome: _native.Outcome) -> None:
        """Takes from the outcome what is not in the JSON."""

    def __repr__(self) -> str:
        return self._text.rstrip("\n")

    def to_json(self) -> str:
        """The document that the command prints under `--json`."""
        return self._json


class Report(Document):
    """A result that has a report, which a notebook shows."""

    def _keep(self, outcome: _native.Outcome) -> None:
        vars(self).update(_csv=outcome.csv, _outcome=outcome)

    def to_csv(self) -> str:
        """The table that the command prints under `--csv`."""
        return str(vars(self)["_csv"])

    def to_html(self, timeout: float | None = 10) -> str:
        """The page of `--report`. Its pictures unfold the program again, within the timeout."""
        outcome: _native.Outcome | None = vars(self).get("_outcome")
        if outcome is None:
            import html

            return f"<pre>{html.escape(self._text)}</pre>"
        return outcome.html(_arguments.limits(timeout))

    def _repr_html_(self) -> str:
        import html

        # A frame keeps the report's styles away from the notebook's.
        fit = "this.style.height = this.contentDocument.documentElement.scrollHeight + 'px'"
        style = "width: 100%; height: 640px; border: 0"
        page = html.escape(self.to_html(timeout=2))
        return f'<iframe title="report" style="{style}" onload="{fit}" srcdoc="{page}"></iframe>'

    def __getstate__(self) -> dict[str, object]:
        # A pickled result leaves its program behind, and so its pictures.
        return {name: value for name, value in vars(self).items() if name != "_outcome"}


class Rows(Sequence[T], Generic[T]):
    """A document that is also the sequence of its `results`."""

    if TYPE_CHECKING:

        @property
        def results(self) -> list[T]: ...

    @overload
    def __getitem__(self, index: int) -> T: ...
    @overload
    def __getitem__(self, index: slice) -> list[T]: ...
    def __getitem__(self, index: int | slice) -> T | list[T]:
        return self.results[index]

    def __iter__(self) -> Iterator[T]:
        return iter(self.results)

    def __len__(self) -> int:
        return len(self.results)

    def to_pandas(self) -> "pandas.DataFrame":
        """A frame with a row for each result. Each constant is a column of floats."""
        return frame([flat(result) for result in self.results])


def flat(result: Any) -> dict[str, object]:
    """The constants of a result, and those of its fields that fit in a cell."""
    fields, row = vars(result), dict[str, object]()
    for name, value in fields.get("constants", {}).items():
        row[f"const {name}" if name in fields else name] = to_float(value)
    row |= {f"actual {name}": to_float(it) for name, it in fields.get("actual", {}).items()}
    for name, value in fields.items():
        if dataclasses.is_dataclass(value):
            row |= {f"{name}_{part}": item for part, item in vars(value).items()}
        elif not isinstance(value, list | dict) and name != "estimate":
            row[name] = value
    return row


def to_float(value: Fraction) -> float:
    try:
        return float(value)
    except OverflowError:
        return float("inf") if value > 0 else float("-inf")


def frame(rows: list[dict[str, object]]) -> "pandas.DataFrame":
    try:
        import pandas
    except ImportError as missing:
        raise ImportError("to_pandas needs pandas: pip install pandas") from missing
    return pandas.DataFrame(rows)
