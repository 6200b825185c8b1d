"""`write_report`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from slimjax._dag.results.directions import without_pairs
from slimjax._dag.results.fit import DagFit
from slimjax._factor.results.fit import FactorFit
from slimjax._input.messages import listed
from slimjax._report import findings
from slimjax._results.text import as_text
from slimjax._storage.atomic import FilePath, replacing
from slimjax._workflow.analysis import Analysis

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ROWS, _MOST_PANELS = 1000, 36
_MOST_FOR_PATHS = 100


def write_report(result: Analysis | DagFit | FactorFit, path: FilePath) -> None:
    """Write one HTML file that needs no network.

    It has how far to trust the result, the finding, the graph with a movable threshold, tables,
    figures, diagnostics, and the call that made the result.
    """
    write_page(result, path)


def write_page(
    result: Any, path: FilePath, title: str = "", command: str = "", notes: Sequence[str] = ()
) -> None:
    """Write the report. The command line adds the file's name, its `command` and its `notes`."""
    # These are slow to import, and most fits never need them.
    import jinja2

    from slimjax._report.pictures import Picture, graph_drawings, page_style

    dag, model, comparison = _parts(result)
    fits: dict[str, Any] = {
        name: fit for name, fit in (("DAG", dag), ("Factor model", model)) if fit
    }
    checks, first = (
        {name: fit.diagnostics() for name, fit in fits.items()},
        next(iter(fits.values())),
    )
    if not notes and first._table.left_out:
        notes = [f"Columns left out: {listed(first._table.left_out)}."]
    with page_style():
        pictures = [Picture.of(*parts) for parts in _figures(result, dag, model)]
        drawings = graph_drawings(dag) if dag else []
    trust = findings.trust(dag, checks, comparison)
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("slimjax._report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = templates.get_template("page.html").render(
        title=title,
        data=first._describe_data(),
        findings=[
            *(findings.dag_findings(dag, trust) if dag else []),
            *([] if comparison is None else [findings.comparison_finding(comparison)]),
            *(findings.factor_findings(model) if model else []),
        ],
        trust=trust,
        assumptions=findings.assumptions(dag),
        drawings=drawings,
        tables=list(_tables(dag, model, comparison)),
        pictures=pictures,
        checks=checks,
        lengths={name: fit._draws["intercept"].shape[:2] for name, fit in fits.items()},
        notes=[note for note in notes if not any(note in reason for reason in trust.reasons)],
        command=command,
        provenance=first._provenance,
    )
    with replacing(path) as draft:
        draft.write_text(page, encoding="utf-8", errors="backslashreplace")


def _parts(result: Any) -> tuple[DagFit | None, FactorFit | None, pd.DataFrame | None]:
    match result:
        case Analysis():
            return result.dag, result.factor_model, result.comparison
        case DagFit():
            return result, None, None
        case FactorFit():
            return None, result, None
    raise ValueError(
        f"The result is a {type(result).__name__}; give one of fit, fit_dag or fit_factors."
    )


@dataclass(frozen=True)
class _Table:
    title: str
    caption: str
    frame: pd.DataFrame
    is_open: bool = True

    @property
    def numeric(self) -> list[bool]:
        is_name = self.frame.columns.isin(["source", "target", "variable", "first", "second"])
        return [
            kind.kind == "f" and not name
            for kind, name in zip(self.frame.dtypes, is_name, strict=True)
        ]

    @property
    def rows(self) -> Iterator[list[str]]:
        kinds = list(zip(self.frame.columns, self.numeric, strict=True))
        for row in self.frame.head(_MOST_ROWS).itertuples(index=False, name=None):
            yield [
                as_text(cell, name) if is_number else str(cell)
                for cell, (name, is_number) in zip(row, kinds, strict=True)
            ]

    @property
    def num_hidden_rows(self) -> int:
        return max(0, len(self.frame) - _MOST_ROWS)


def _tables(
    dag: DagFit | None, model: FactorFit | None, comparison: pd.DataFrame | None
) -> Iterator[_Table]:
    if dag:
        edges, weak = dag.edges(), dag.edges(0.05)
        weight = "the change in the target for one unit of the source, given the link"
        curved = " A curved link's is its mean slope." * ("curves" in dag._draws)
        caption = f"The weight is {weight}; lower and upper bound its 95 % interval.{curved}"
        yield _Table("Links", caption, edges, len(edges) <= 30)
        if len(links := dag._open_links):
            caption = "The probability of a link either way, and of each direction."
            yield _Table("Links of open direction", caption, _both_ways(links))
        if len(hidden := dag.latent_edges()):
            caption = (
                "A weight is for one standard deviation of the cause, whose sign is arbitrary."
            )
            yield _Table("Hidden causes", caption, hidden)
        caption = "Links with a probability from 0.05 to 0.5."
        if len(weak := without_pairs(weak[weak["probability"] < 0.5], links)):
            yield _Table("Less likely links", caption, weak, False)
        if len(dag._table.names) <= _MOST_FOR_PATHS:
            caption = "Summed over all paths. The probability is that of a directed path."
            yield _Table("Total effects", caption, dag.total_effects(0.5), False)
    if model and model.loadings.shape[1]:
        for title, caption, frame in (
            (
                "Loadings",
                "The change in a variable for one standard deviation of a factor.",
                model.loadings,
            ),
            (
                "Probabilities of the loadings",
                "That each is not zero.",
                model.loading_probabilities.round(2),
            ),
        ):
            is_open = title == "Loadings" and len(frame) <= 30
            yield _Table(title, caption, frame.reset_index(allow_duplicates=True), is_open)
    if comparison is not None:
        caption = "The mean log density of held-out data. Higher is better."
        yield _Table("Comparison", caption, comparison.reset_index())


def _both_ways(links: pd.DataFrame) -> pd.DataFrame:
    forward, reverse = links["probability"] - links["reverse"], links["reverse"]
    ways = {"first → second": forward.round(2), "second → first": reverse.round(2)}
    named = links.drop(columns="reverse").rename(columns={"source": "first", "target": "second"})
    return named.assign(**ways)


def _figures(
    result: Any, dag: DagFit | None, model: FactorFit | None
) -> Iterator[tuple["Figure", str, str]]:
    def some_of(count: int) -> str:
        return f" The first {_MOST_PANELS} of {count} are shown." * (count > _MOST_PANELS)

    if isinstance(result, Analysis):
        yield (
            result.plot(),
            "Comparison",
            "A bar that reaches the dashed line leaves the choice open.",
        )
    if dag:
        caption = "Causes come first, so a cell below the diagonal is doubt about a direction."
        yield dag.plot_edge_probabilities(), "Probability of every link", caption
        if "curves" in dag._draws and len(edges := dag.edges()):
            caption = f"What each source adds to its target, with a 95 % band.{some_of(len(edges))}"
            yield dag._function_figure(edges.head(_MOST_PANELS)), "Form of the links", caption
        caption = (
            "The graph's order, then the others by rank. Unlinked variables can come in any "
            "order, so shares can be small."
        )
        yield dag.plot_orders(), "Candidate orders", caption
        names = dag._table.names
        caption = (
            f"The further from normal, the better the data can direct a link.{some_of(len(names))}"
        )
        yield dag._shape_figure(names[:_MOST_PANELS]), "Shape of each variable's noise", caption
    if model and model.loadings.shape[1]:
        yield model.plot(), "Loadings", "A blank cell has a probability under 0.5."
        if model._table.time is None:
            yield model.plot_shapes(), "Shape of each factor", "With a 95 % band."
        else:
            yield (
                model.plot_factors(),
                "Factors over time",
                "In standard deviations, with a 95 % band.",
            )
