"""The command line. Each command is a module of `flexclear.commands`, loaded only when it is needed."""

import gc
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import Annotated

import typer

import flexclear
from flexclear.data_lake.errors import FlexclearError, InputError
from flexclear.data_lake.memory import needing_memory
from flexclear.flows.hosting.runtime import put_off_collection

COMMANDS = (
    *("demo", "init", "check", "run", "backfill", "serve", "status", "query"),
    *("compare", "settle", "explain", "report", "verify", "replay", "export", "compact", "repair"),
)
FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130


def _show_version(asked: bool) -> None:
    if asked:
        print(f"flexclear {flexclear.__version__}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Clears a flexibility market between a TSO and its DSOs. Start with: flexclear demo"""


def build_app(names: Sequence[str] = COMMANDS) -> typer.Typer:
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["--help", "-h"]},
    )
    app.callback()(_options)
    for name in names:
        app.command(name)(import_module(f"flexclear.commands.{name}").command)
    return app


@contextmanager
def _interruptible() -> Iterator[None]:
    """Ctrl-C while a library loads: a compiled one reports that as an error of its own."""
    try:
        yield
    except (KeyboardInterrupt, ImportError, RuntimeError) as error:
        if not isinstance(error, KeyboardInterrupt) and not isinstance(error.__cause__, KeyboardInterrupt):
            raise
        raise SystemExit(INTERRUPTED) from None


def execute(arguments: Sequence[str]) -> int:
    """Runs one command line, and gives its exit status."""
    from flexclear.terminal import printing

    named = [word for word in arguments[:1] if word in COMMANDS]
    try:
        with needing_memory(), _interruptible():
            build_app(named or COMMANDS)(args=list(arguments), prog_name="flexclear")
    except SystemExit as done:
        if done.code == INTERRUPTED:
            resumes = " What was cleared is kept: the same command goes on from there."
            printing.note("Stopped." + (resumes if named in (["backfill"], ["compare"], ["demo"]) else ""))
        return done.code if isinstance(done.code, int) else FAILED
    except InputError as error:
        printing.print_problems(error.problems)
        return BAD_INPUT
    except (FlexclearError, OSError) as error:
        printing.fail(str(error))
        return FAILED
    except (ValueError, RuntimeError) as error:
        from flexclear.models.market.results import MethodError, SolverError  # loads numpy

        if not isinstance(error, MethodError | SolverError):
            raise
        printing.fail(str(error))
        return BAD_INPUT if isinstance(error, MethodError) else FAILED
    return 0


def main() -> None:
    put_off_collection()
    # The matrices are small, so threads in the linear algebra only get in the workers' way.
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    # Arrow's own allocator keeps what it frees, so a long backfill would grow with each compaction.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    if sys.argv[1:2] == ["check"]:  # with no Prefect, only Great Expectations would load it, for databases
        sys.modules.setdefault("sqlalchemy", None)  # type: ignore[arg-type]
    status = execute(sys.argv[1:])
    gc.freeze()  # or Python would search the libraries for garbage as it exits, which takes a second
    sys.exit(status)
