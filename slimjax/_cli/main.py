"""Run a command."""

import os
import re
import shlex
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from slimjax import fit, fit_dag, fit_factors
from slimjax._cli import demo
from slimjax._cli.arguments import PRIORS, build_parser
from slimjax._cli.inputs import read_data
from slimjax._cli.output import files_of, other_fits, write_files
from slimjax._cli.printing import print_findings, print_result, tell
from slimjax._cli.streams import tolerant_streams
from slimjax._input.messages import DataWarning
from slimjax._report.page import write_page
from slimjax._storage.atomic import require_writable
from slimjax._storage.cache import keep_compiled_code
from slimjax._storage.checkpoint import keeping_checkpoints

_FITS: dict[str, Any] = {"fit": fit, "dag": fit_dag, "factors": fit_factors}
_CHECKPOINT = ".checkpoint"
# How Python holds the bytes of a file's name that are not in the system's encoding.
_RAW_BYTE = re.compile("[\udc80-\udcff]")


@tolerant_streams()
def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status: 2 for bad input, and 130 after Ctrl-C."""
    arguments = sys.argv[1:] if arguments is None else arguments
    options, notes = vars(build_parser().parse_args(arguments)), []

    def show_warning(message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
        tell(f"warning: {message}")
        if category is DataWarning:
            notes.append(str(message))

    try:
        with warnings.catch_warnings():
            # They are part of the result, so the environment's filters do not apply.
            warnings.simplefilter("default", DataWarning)
            warnings.showwarning = show_warning
            _run(" ".join(map(_quoted, ["slimjax", *arguments])), notes, **options)
    except (ValueError, OSError) as error:
        tell(" ".join([f"error: {error}", *getattr(error, "__notes__", [])]))
        return 2
    except KeyboardInterrupt:
        tell("interrupted" + ". The same command goes on from here." * ("out" in options))
        return 130
    return 0


def _run(
    typed: str, notes: list[str], command: str, out: Path | None = None, **options: Any
) -> None:
    if "prior" in options:
        options["prior"] = PRIORS[options["prior"]]
    if out is not None:
        require_writable(out, "--out")
        options["checkpoint"] = out / _CHECKPOINT
    keep_compiled_code()
    with keeping_checkpoints() as checkpoints:
        if command == "demo":
            title, data = "A simulated garden", demo.simulate()
            result = fit_dag(data, **options)
            tables = {"demo_data.csv": data, "demo_truth.csv": demo.true_edges()}
        else:
            title, data = _readable(options["file"].name), read_data(options)
            result, tables = _FITS[command](data, **options), {}
        if out is not None:
            report = partial(write_page, result, title=title, command=typed, notes=notes)
            files = {"report.html": report, **files_of(result), **tables}
            try:
                write_files(out, files)
            except Exception as error:
                if checkpoints and all(own.write() for own in checkpoints):
                    error.add_note("The draws are kept: the same command need not sample again.")
                with suppress(OSError):
                    _print(command, result)
                raise
    if out is not None:
        # It stays if another run has its progress there.
        with suppress(OSError):
            (out / _CHECKPOINT).rmdir()
    _print(command, result)
    if out is not None:
        tell(f"wrote {', '.join(files)} to {out}")
        for name in other_fits(out, files):
            tell(f"{name} and its tables there are from an earlier run")


def _print(command: str, result: Any) -> None:
    if command == "demo":
        print_findings(demo.beside_truth(result), result)
    else:
        print_result(result)


def _readable(name: str) -> str:
    """A file's name as text. Bytes that the system cannot decode are most often Latin-1."""
    return _RAW_BYTE.sub(lambda found: chr(ord(found[0]) - 0xDC00), name)


def _quoted(argument: object) -> str:
    """An argument as a shell takes it, byte for byte."""
    text = str(argument)
    if not _RAW_BYTE.search(text):
        return shlex.quote(text)
    escaped = os.fsencode(text).decode("latin-1").encode("unicode_escape").decode()
    return "$'" + escaped.replace("'", "\\'") + "'"
