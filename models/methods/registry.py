"""The methods by name. Each is loaded only when it is asked for, since the solvers are slow to import."""

from __future__ import annotations

from collections.abc import Callable
from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING

from flexclear.models.market.results import MethodError

if TYPE_CHECKING:
    from flexclear.models.solver.context import SolveContext
    from flexclear.models.tso.linear_window import Purchases
    from flexclear.models.tso.master import Master

Method = Callable[["Master", "SolveContext"], "Purchases"]


def require_installed(name: str) -> None:
    if name == "gdp" and find_spec("pyscipopt") is None:
        raise MethodError("The gdp method needs SCIP. Install it with: pip install pyscipopt (flexclear's scip extra).")


def new_method(name: str) -> Method:
    """For one window: a method may keep what it learns from one linearisation to the next."""
    if name == "interface":
        from flexclear.models.methods.interface_benders import InterfaceBenders

        return InterfaceBenders()
    if name == "direct":
        from flexclear.models.methods.direct import solve_directly

        return solve_directly
    solve = import_module(f"flexclear.models.methods.paper.{name}").solve
    return lambda master, context: solve(master.linear, context)
