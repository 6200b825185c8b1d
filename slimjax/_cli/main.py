"""Run a command: the result goes to standard output, and all else to standard error."""

import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from slimjax import Analysis, DagFit, FactorFit, fit, fit_dag, fit_factors, read_table
from slimjax._cli import demo
from slimjax._cli.arguments import PRIORS, build_parser
from slimjax._cli.output import Writer, write_files
from slimjax._data.messages import listed
from slimjax._results.analysis import verdict
from slimjax._results.text import render
from slimjax._storage.atomic import require_writable
from slimjax._storage.cache import keep_compiled_code

_CHECKPOINT = ".checkpoint"
Result = Analysis | DagFit | FactorFit


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns the exit status: 2 for bad input, and 130 after Ctrl-C."""
    options = vars(build_parser().parse_args(arguments))
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _tell(f"warning: {message}")
            _run(**options)
    except (ValueError, OSError) as error:
        _tell(f"error: {error}")
        return 2
    except KeyboardInterrupt:
        _tell("interrupted" + ". The same command goes on from here." * ("out" in options))
        return 130
    return 0


def _tell(message: str) -> None:
    print(f"slimjax: {message}", file=sys.stderr)


def _run(command: str, out: Path | None = None, **options: Any) -> None:
    if "prior" in options:
        options["prior"] = PRIORS[options["prior"]]
    if out is not None:
        require_writable(out, "--out")
        options["checkpoint"] = out / _CHECKPOINT
    keep_compiled_code()
    result: Result
    if command == "demo":
        data = demo.simulate()
        result = fit_dag(data, **options)
        tables = {"data.csv": data, "truth.csv": demo.true_edges()}
        _show(demo.beside_truth(result), result)
    else:
        columns = options.pop("columns", None)
        if columns is not None and "time" in options:
            columns.append(options["time"])
        data = _read(options.pop("file"), columns, options.pop("drop", []))
        functions: dict[str, Any] = {"fit": fit, "dag": fit_dag, "factors": fit_factors}
        result, tables = functions[command](data, **options), {}
        _report(result)
    if out is not None:
        files = tables | _files(result)
        write_files(out, files)
        # It stays if another run has its progress there.
        with suppress(OSError):
            (out / _CHECKPOINT).rmdir()
        _tell(f"wrote {', '.join(files)} to {out}")


def _read(file: Path, columns: list[str] | None, drop: list[str]) -> pd.DataFrame:
    data = read_table(file)
    for flag, names in (("--columns", columns or []), ("--drop", drop)):
        if unknown := [name for name in names if name not in data.columns]:
            raise ValueError(
                f"{flag} names {listed(unknown)}, but the columns are {listed(data.columns)}."
            )
    if columns is not None:
        data = data[list(dict.fromkeys(columns))]
    return data.drop(columns=drop, errors="ignore")


def _report(result: Result) -> None:
    if isinstance(result, Analysis):
        _report(result.dag)
        _report(result.factor_model)
        print(verdict(result.comparison))
    elif isinstance(result, DagFit):
        edges = result.edges()
        listing = render(edges, index=False) if len(edges) else "None."
        order = ", ".join(map(str, result.order))
        kind = "Bagged edges" if result.bagged else "Edges"
        lines = [f"{kind} of probability 0.5 or more:", listing, f"Order, causes first: {order}"]
        _show("\n".join([*lines, *result._further_lines()]), result)
    else:
        loadings = result.loadings.rename_axis(None)
        listing = "None." if loadings.empty else render(loadings)
        lines = ["Loadings of probability 0.5 or more:", listing, *result._factor_lines()]
        _show("\n".join(lines), result)


def _show(findings: str, model: DagFit | FactorFit) -> None:
    diagnostics = model.diagnostics()
    print(f"{findings}\n{replace(diagnostics, warnings=[])}\n", flush=True)
    for warning in diagnostics.warnings:
        _tell(f"warning ({'DAG' if isinstance(model, DagFit) else 'factor model'}): {warning}")


def _files(result: Result) -> dict[str, pd.DataFrame | Writer]:
    if isinstance(result, Analysis):
        comparison = {"comparison.csv": result.comparison.reset_index()}
        return _files(result.dag) | _files(result.factor_model) | comparison
    if isinstance(result, DagFit):
        hidden = {"latent_edges.csv": result.latent_edges()} if result._has_hidden else {}
        graphs = dict.fromkeys(("dag.graphml", "dag.dot"), result.write_graph)
        return {"edges.csv": result.edges(), **hidden, "dag.nc": result.save, **graphs}
    return {"loadings.csv": result.loadings.reset_index(), "factors.nc": result.save}
