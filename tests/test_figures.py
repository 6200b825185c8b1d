import io
import itertools

import numpy as np
import pytest
from conftest import SAVED
from made_up import ODD_NAMES, dag_with
from matplotlib.colors import to_hex
from matplotlib.patches import FancyBboxPatch, PathPatch
from matplotlib.text import Text

import slimjax
from slimjax._dag.results.orders import most_visited
from slimjax._figures.canvas import BLUE, GREY, ORANGE

pytestmark = pytest.mark.filterwarnings("error", "ignore:Glyph")


def texts(figure):
    figure.savefig(io.BytesIO(), format="png")
    return {text.get_text() for text in figure.findobj(Text)}


def lines(figure):
    return figure.axes[0].findobj(PathPatch)


def test_the_graph_shows_probability_and_sign_and_runs_left_to_right():
    dag = dag_with(list("abcd"), {(2, 0): 1, (0, 1): -0.6, (1, 0): 0.3})
    sure, doubtful = lines(dag.plot())
    assert [to_hex(line.get_edgecolor()) for line in (sure, doubtful)] == [BLUE, ORANGE]
    assert sure.get_linewidth() > 1.5 * doubtful.get_linewidth()
    assert {"a", "b", "c", "d", "0.60"} <= texts(dag.plot())
    runs = [
        np.diff(line.get_path().vertices[[0, -1], 0]).item() > 0 for line in lines(dag.plot(0.1))
    ]
    assert runs == [True, True, False]


@pytest.mark.parametrize("forward", [0.5, 0.55, 0.75])
def test_a_sure_link_of_open_direction_is_one_strong_line(forward):
    dag = dag_with(list("abc"), {(1, 2): 1, (0, 1): forward})
    weights = dag._draws["weights"]
    weights[..., 1, 0] = 0.5 * (weights[..., 0, 1] == 0)
    for threshold in (0.1, 0.5, 0.9):
        first, second = lines(dag.plot(threshold))
        assert first.get_linewidth() == second.get_linewidth()
    assert {"direction open", f"→ {forward:.2f}\n← {1 - forward:.2f}"} <= texts(dag.plot())


@pytest.mark.parametrize("visited", [[[2, 1, 0]] * 2 + [[0, 1, 2]], [[2, 1, 0]]])
def test_the_first_order_shown_is_the_graphs(visited):
    dag = dag_with(list("abc"), {(0, 1): 1, (1, 2): 1})
    dag._candidates = most_visited(np.array(visited))
    places, shares = dag.plot_orders().axes
    assert [name.get_text() for name in places.get_xticklabels()] == dag.order == list("abc")
    assert places.images[0].get_array().tolist() == [[1, 2, 3], [3, 2, 1]]
    assert shares.patches[0].get_width() == visited.count([0, 1, 2]) / len(visited)


def test_fifty_variables_stay_legible():
    generator = np.random.default_rng(0)
    edges = {pair: 1 for pair in itertools.combinations(range(50), 2) if generator.random() < 0.08}
    figure = dag_with([f"variable {number}" for number in range(50)], edges).plot()
    boxes = [box.get_bbox() for box in figure.axes[0].findobj(FancyBboxPatch)]
    assert (len(boxes), len(lines(figure))) == (50, len(edges))
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    for line in lines(figure):
        points = np.concatenate(
            [curve(np.linspace(0, 1, 9)) for curve, _ in line.get_path().iter_bezier()]
        )
        assert not any(box.padded(-0.01).count_contains(points) for box in boxes)
    assert max(figure.get_size_inches()) < 25


def test_hidden_causes_are_dashed():
    dag = dag_with(list("abc"), {(0, 1): 1, (3, 1): 1, (3, 2): -0.8})
    dashed = [line for line in lines(dag.plot()) if line.get_linestyle() == "--"]
    assert len(dashed) == 2
    assert {"hidden_1", "hidden cause"} <= texts(dag.plot())


def test_a_curve_that_turns_back_has_no_sign(monkeypatch):
    dag = slimjax.load(SAVED / "1" / "curved_dag.nc")
    monkeypatch.setattr(
        dag,
        "_function_draws",
        lambda source, target, x: np.tile(x**2, (dag._draws["weights"][..., 0, 0].size, 1)),
    )
    assert {to_hex(line.get_edgecolor()) for line in lines(dag.plot())} == {GREY}


@pytest.mark.parametrize(
    "kind", ["", "_edge_probabilities", "_edge_functions", "_orders", "_shapes"]
)
def test_names_stay_text(kind):
    dag = dag_with(ODD_NAMES, {(0, 1): 1, (1, 2): 0.7})
    assert set(ODD_NAMES[:2]) <= texts(getattr(dag, f"plot{kind}")())
    assert texts(getattr(dag_with(["a", "b"], {}), f"plot{kind}")())


def test_figures_of_factors_and_the_comparison():
    analysis, series = (slimjax.load(SAVED / "1" / f"{name}.nc") for name in ("analysis", "series"))
    model = analysis.factor_model
    assert {"DAG", "factor model"} <= texts(analysis.plot())
    assert {*model.loadings.index, *model.loadings.columns} <= texts(model.plot())
    assert set(model.loadings.columns) <= texts(model.plot_shapes())
    assert set(series.loadings.columns) <= texts(series.plot_factors())
    assert analysis.plot()._repr_png_().startswith(b"\x89PNG")
    with pytest.raises(ValueError, match="no times"):
        model.plot_factors()


def test_a_drawn_factor_follows_the_reported_one():
    series = slimjax.load(SAVED / "1" / "series.nc")
    course = series.plot_factors().axes[0].lines[0].get_ydata()
    times = series._table.time
    drawn = np.interp(times, np.linspace(times.min(), times.max(), len(course)), course)
    np.testing.assert_allclose(drawn, series.factors.iloc[:, 0], atol=0.15)
