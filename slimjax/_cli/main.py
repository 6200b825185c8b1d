"""Run a command."""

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
from slimjax._cli.output import files_of, write_files
from slimjax._cli.printing import print_findings, print_result, tell
from slimjax._input.messages import DataWarning
from slimjax._report.page import write_page
from slimjax._storage.atomic import require_writable
from slimjax._storage.cache import keep_compiled_code

_FITS: dict[str, Any] = {"fit": fit, "dag": fit_dag, "factors": fit_factors}
_CHECKPOINT = ".checkpoint"


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns the exit status: 2 for bad input, and 130 after Ctrl-C."""
    arguments = sys.argv[1:] if arguments is None else arguments
    options, notes = vars(build_parser().parse_args(arguments)), []

    def show_warning(message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
        tell(f"warning: {message}")
        if category is DataWarning:
            notes.append(str(message))

    try:
        with warnings.catch_warnings():
            warnings.showwarning = show_warning
            _run(shlex.join(["slimjax", *map(str, arguments)]), notes, **options)
    except (ValueError, OSError) as error:
        tell(f"error: {error}")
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
    if command == "demo":
        title, data = "A simulated garden", demo.simulate()
        result = fit_dag(data, **options)
        tables = {"demo_data.csv": data, "demo_truth.csv": demo.true_edges()}
        print_findings(demo.beside_truth(result), result)
    else:
        title, data = options["file"].name, read_data(options)
        result, tables = _FITS[command](data, **options), {}
        print_result(result)
    if out is not None:
        report = partial(write_page, result, title=title, command=typed, notes=notes)
        files = {"report.html": report, **files_of(result), **tables}
        write_files(out, files)
        # It stays if another run has its progress there.
        with suppress(OSError):
            (out / _CHECKPOINT).rmdir()
        tell(f"wrote {', '.join(files)} to {out}")
