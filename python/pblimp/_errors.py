"""Errors and warnings."""

import json
import os
import sys
import warnings
from dataclasses import dataclass, field
from types import FrameType
from typing import Any


@dataclass(frozen=True, kw_only=True)
class Diagnostic:
    """One error or warning. `line` and `column` count from 1, and are None if it has no place."""

    severity: str = "error"
    message: str
    file: str | None = None
    line: int | None = None
    column: int | None = None
    notes: list[str] = field(default_factory=list)
    help: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        place = f"{self.file}:{self.line}:{self.column}: " if self.line else ""
        remarks = [f"note: {it}" for it in self.notes] + [f"help: {it}" for it in self.help]
        return "\n  ".join([place + self.message, *remarks])


def _diagnostics(document: str) -> list[Diagnostic]:
    return [Diagnostic(**each) for each in json.loads(document)["diagnostics"]]


class Error(Exception):
    """Bad input. It prints as the command would print it, and `diagnostics` has it as data."""

    __module__ = "pblimp"

    def __init__(self, text: str, document: str) -> None:
        super().__init__(text, document)
        self.diagnostics: list[Diagnostic] = _diagnostics(document)

    def __str__(self) -> str:
        return str(self.args[0])

    def __repr__(self) -> str:
        return f"pblimp.{type(self).__name__}({self.diagnostics[0].message!r})"


class LimitError(Error):
    """`timeout` or `max_memory` ended reading or compiling, so there is no result."""

    __module__ = "pblimp"


def refusal(cause: str, cure: str) -> Error:
    """The error for an argument that will not do."""
    document = json.dumps({"diagnostics": [{"message": cause, "help": [cure]}]})
    return Error(f"error: {cause}\n  = help: {cure}", document)


class Interrupted(KeyboardInterrupt):
    """Ctrl-C ended a call. `result` is what the call had by then; its bounds are sound."""

    __module__ = "pblimp"

    def __init__(self, result: Any) -> None:
        super().__init__(result)
        self.result = result


class ProgramWarning(UserWarning):
    """Something that may not be what was meant, or a part of a call that failed."""

    __module__ = "pblimp"

    def __init__(self, diagnostic: Diagnostic) -> None:
        super().__init__(diagnostic)
        self.diagnostic = diagnostic


def warn(document: str) -> None:
    """Issues a document's diagnostics as warnings, at the line that called this package."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and os.path.dirname(frame.f_code.co_filename) == os.path.dirname(__file__):
        frame, level = frame.f_back, level + 1
    for diagnostic in _diagnostics(document):
        warnings.warn(ProgramWarning(diagnostic), stacklevel=level)
