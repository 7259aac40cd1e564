"""The entry point: the commands, and how errors become exit statuses."""

import gc
import signal
import sys
from typing import Annotated

import typer

from ..errors import LearnregError, UsageError
from ..execution.environment import reuse_freed_memory
from ..version import build
from . import analyses, clusters, cohort, pair, results, train

app = typer.Typer(
    help="Register whole cohorts of brain MRI to a template.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
for command in (
    cohort.demo,
    cohort.register,
    results.status,
    results.report,
    results.export,
    results.apply,
    analyses.carry,
    pair.pair,
    cohort.forget,
    analyses.atlas,
    analyses.segment,
    analyses.morphometry,
    analyses.regress,
    clusters.run,
    clusters.submit,
    clusters.node,
):
    app.command()(command)
app.add_typer(train.app, name="train")


def _print_version(asked: bool) -> None:
    if asked:
        print(f"learnreg {build()}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version and the build.")
    ] = False,
) -> None:
    pass


def main() -> None:
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))  # so that what was started is stopped
    gc.set_threshold(20_000)  # imports make many objects and no garbage
    reuse_freed_memory()
    try:
        app(prog_name="learnreg")
    except (LearnregError, OSError) as error:
        from .terminal import printable

        print(f"learnreg: {printable(str(error))}", file=sys.stderr)
        sys.exit(2 if isinstance(error, UsageError) else 1)
    finally:
        gc.freeze()  # spares a last search of them all
