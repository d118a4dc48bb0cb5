"""The `avng` command: options in, a verb of the API, and its result on stdout."""

import atexit
import gc
import io
import logging
import os
import sys
from typing import Annotated

import typer
from typer import Option

from avng_dask.cli import analysis, campaign, libraries, lines, products
from avng_dask.cli.options import Command
from avng_dask.engine import host
from avng_dask.errors import one_line
from avng_dask.version import __version__

_INTERRUPTED = 130
_OBJECTS_BETWEEN_COLLECTIONS = 50_000  # at Python's 700, imports alone spend a second in the collector

app = typer.Typer(no_args_is_help=True, add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False)
lut_app = typer.Typer(no_args_is_help=True, help="6S tables, and the cloud table.", rich_markup_mode=None)
app.add_typer(lut_app, name="lut")
app.add_typer(libraries.app, name="library")


def _version(wanted: bool) -> None:
    if wanted:
        print(f"avng-dask {__version__}")
        raise typer.Exit


@app.callback()
def _main(version: Annotated[bool, Option("--version", callback=_version, help="Print the version.")] = False) -> None:
    """Atmospheric correction for AVIRIS-NG. Every location is a path or a URL such as s3://bucket/prefix."""


for command in (
    lines.demo,
    lines.process,
    lines.ingest,
    lines.info,
    products.export,
    analysis.derive,
    analysis.transform,
    analysis.classify,
    analysis.unmix,
    analysis.detect,
    analysis.regress,
    analysis.change,
    analysis.summarise,
    products.view,
    campaign.mosaic,
    products.validate,
    products.calibrate,
    campaign.serve,
    campaign.reprocess,
    campaign.status,
):
    app.command(cls=Command)(command)
lut_app.command("build", cls=Command)(lines.build_lut)


def main() -> None:
    """Runs the command in a process of its own, which it sets up as no library may."""
    host.claim_process()
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Dask owns the threads
    os.environ.setdefault("DASK_LOGGING__DISTRIBUTED", "critical")  # a task's failure is reported once, by us
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)  # the last collection would walk through every module, only to free it
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a station's name must not crash an ASCII terminal
    logger = logging.getLogger("avng_dask")
    logger.addHandler(logging.StreamHandler())
    logger.setLevel(logging.INFO)
    logger.propagate = False
    if not sys.stderr.isatty():  # only someone who is watching needs to hear of the compiler
        logger.getChild("kernels").setLevel(logging.WARNING)
    try:
        with host.reliable_interrupts():
            app(prog_name="avng")
    except KeyboardInterrupt:
        sys.exit(_INTERRUPTED)
    except Exception as error:
        if os.environ.get("AVNG_DEBUG"):
            raise
        print(f"avng: {one_line(error)}", file=sys.stderr)
        sys.exit(1)
