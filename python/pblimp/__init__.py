"""A compiler and model checker for pBLIMP, a language for controllers that act on beliefs.

Every answer is an exact fraction, or an interval that holds the true value.

>>> import pblimp
>>> dice = pblimp.parse("a = sample(uniform(1, n)); b = sample(uniform(1, n));")
>>> (result,) = dice.mc(post="Pr(a + b = 7)", const={"n": 6})
>>> result.exact
Fraction(1, 6)

`load` and `parse` give a `Program`, whose methods are the commands.
"""

import os
import sys
import sysconfig

from . import _native, results
from ._arguments import Table
from ._deployment import Deployment
from ._errors import Diagnostic, Error, Interrupted, LimitError, ProgramWarning
from ._program import Program, load, parse

__all__ = [
    "Deployment",
    "Diagnostic",
    "Error",
    "Interrupted",
    "LimitError",
    "Program",
    "ProgramWarning",
    "Table",
    "load",
    "parse",
    "results",
]
__version__: str = _native.VERSION

# This lets the extras `z3` and `storm` be found in an environment that is not activated.
_native.find_tools_in([os.path.dirname(sys.executable), sysconfig.get_path("scripts")])
