"""What a command says: its result on standard output, and all else on standard error."""

import sys
from dataclasses import replace

from slimjax import Analysis, DagFit, FactorFit
from slimjax._results.text import render
from slimjax._workflow.analysis import verdict

Result = Analysis | DagFit | FactorFit


def tell(message: str) -> None:
    print(f"slimjax: {message}", file=sys.stderr)


def print_result(result: Result) -> None:
    if isinstance(result, Analysis):
        print_result(result.dag)
        print_result(result.factor_model)
        print(verdict(result.comparison))
    elif isinstance(result, DagFit):
        edges = result.edges()
        listing = render(edges, index=False) if len(edges) else "None."
        order = ", ".join(map(str, result.order))
        kind = "Bagged edges" if result.bagged else "Edges"
        lines = [f"{kind} of probability 0.5 or more:", listing, f"Order, causes first: {order}"]
        print_findings("\n".join([*lines, *result._further_lines()]), result)
    else:
        loadings = result.loadings.rename_axis(None)
        listing = "None." if loadings.empty else render(loadings)
        lines = ["Loadings of probability 0.5 or more:", listing, *result._factor_lines()]
        print_findings("\n".join(lines), result)


def print_findings(findings: str, model: DagFit | FactorFit) -> None:
    diagnostics = model.diagnostics()
    print(f"{findings}\n{replace(diagnostics, warnings=[])}\n", flush=True)
    for warning in diagnostics.warnings:
        tell(f"warning ({'DAG' if isinstance(model, DagFit) else 'factor model'}): {warning}")
