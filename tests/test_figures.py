import io
import itertools

import numpy as np
import pandas as pd
import pytest
from conftest import SAVED
from made_up import ODD_NAMES, dag_with, grouped_dag, lagged_dag, wide_dag, with_reverse
from matplotlib.colors import to_hex
from matplotlib.patches import FancyBboxPatch, PathPatch
from matplotlib.text import Text

import slimjax
from slimjax._dag.results.orders import most_visited
from slimjax._figures.canvas import BLUE, GREY, ORANGE, PURPLE
from slimjax._figures.column import column_figure

pytestmark = pytest.mark.filterwarnings("error", "ignore:Glyph")


def texts(figure):
    figure.savefig(io.BytesIO(), format="png")
    return {text.get_text() for text in figure.findobj(Text)}


def lines(figure):
    return figure.axes[0].findobj(PathPatch)


def heads(figure):
    """The numbers of the links that have an end mark."""
    return [int(mark.get_gid().split("-")[1]) for mark in figure.axes[0].lines]


def colours(figure):
    return [to_hex(line.get_edgecolor()) for line in lines(figure)]


def in_a_column(dag):
    return column_figure(list(dag._table.names), [], dag._drawn_links(0.5))


def test_the_graph_shows_probability_and_sign_and_runs_left_to_right():
    figure = dag_with(list("abcd"), {(2, 0): 1, (0, 1): -0.6}).plot()
    sure, doubtful = lines(figure)
    assert colours(figure) == [BLUE, ORANGE]
    assert sure.get_linestyle() != doubtful.get_linestyle()
    assert sure.get_linewidth() > 1.5 * doubtful.get_linewidth()
    assert {"a", "b", "c", "d", "0.60", "rise together", "cause to effect"} <= texts(figure)
    assert heads(figure) == [0, 1]
    assert all(np.diff(line.get_path().vertices[[0, -1], 0]) > 0 for line in lines(figure))


@pytest.mark.parametrize("forward", [0.5, 0.6, 0.8475, 0.85, 0.92])
def test_a_sure_link_is_one_strong_line_with_a_head_only_if_its_direction_is_sure(forward):
    dag = with_reverse(dag_with(list("abc"), {(1, 2): 1, (0, 1): forward}), 0, 1)
    for figure in (*map(dag.plot, (0, 0.1, 0.5, 1)), in_a_column(dag)):
        first, second = lines(figure)
        assert first.get_linewidth() == second.get_linewidth()
        assert first.get_alpha() == second.get_alpha() == 1
        assert heads(figure) == ([0, 1] if forward >= 0.85 else [0])
    assert ("linked, direction open" in texts(dag.plot())) == (forward < 0.85)


def test_a_link_is_drawn_although_neither_of_its_ways_is_likely():
    dag = dag_with(["a", "b"], {(0, 1): 0.45, (1, 0): 0.4})
    assert dag.edges().empty
    assert (len(lines(dag.plot())), heads(dag.plot()), lines(dag.plot(0.9))) == (1, [], [])
    assert "if a → b\nlink 0.85, this way 0.53" in texts(dag.plot_edge_functions())
    assert len(dag.plot_edge_functions(0.3).axes) == 2


def test_a_curve_that_turns_back_and_an_edge_to_the_spread_have_no_sign():
    figure = wide_dag().plot()
    assert colours(figure) == [BLUE, GREY, PURPLE, BLUE]
    assert len({line.get_linestyle() for line in lines(figure)}) == 3
    assert {"no clear sign", "in the spread only"} <= texts(figure)


def test_a_long_chain_of_open_links_is_folded_and_one_of_arrows_is_not():
    names, chain = [f"variable {n}" for n in range(16)], [(n, n + 1) for n in range(15)]
    dag = dag_with(names, dict.fromkeys(chain, 0.6))
    for pair in chain:
        with_reverse(dag, *pair)
    assert (
        dag.plot().get_figwidth()
        < 11
        < dag_with(names, dict.fromkeys(chain, 1)).plot().get_figwidth()
    )


def test_a_column_holds_every_link_in_the_width_of_a_phone():
    generator = np.random.default_rng(0)
    edges = {pair: 1 for pair in itertools.combinations(range(30), 2) if generator.random() < 0.1}
    figure = in_a_column(dag_with([f"variable {number}" for number in range(30)], edges))
    boxes = [box.get_bbox() for box in figure.axes[0].findobj(FancyBboxPatch)]
    assert (len(boxes), len(lines(figure))) == (30, len(edges))
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    right = max(line.get_path().get_extents().x1 for line in lines(figure))
    assert right < figure.axes[0].get_xlim()[1] < figure.get_figwidth() < 4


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
    figure = dag_with(list("abc"), {(0, 1): 1, (3, 1): 1, (3, 2): -0.8}).plot()
    styles = [box.get_linestyle() for box in figure.axes[0].findobj(FancyBboxPatch)]
    assert (styles, len(heads(figure))) == (["--", "-", "-", "-"], 3)
    assert {"hidden_1", "hidden cause"} <= texts(figure)


def test_a_curve_that_keeps_its_way_has_a_sign():
    assert set(colours(slimjax.load(SAVED / "1" / "curved_dag.nc").plot())) == {BLUE, ORANGE}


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


def test_the_graph_has_its_lags_on_edges_and_boxes():
    blank = lagged_dag("abcd")
    blank.lagged[:, :, 1, 0], blank.lagged[:, 1, 3, 3] = 1, 1
    dag = blank.fit()
    expected = {"lag 1, 2", "lag 2: 0.80", "a\n↻ 1", "d\n↻ 2", "↻ lags of its own past"}
    for figure in (dag.plot(), column_figure(list("abcd"), [], dag._graph_links(0.5))):
        assert expected <= texts(figure)
        assert (colours(figure), len(heads(figure))) == ([BLUE, BLUE, ORANGE], 3)
    assert "lag 2: 0.80" not in texts(dag.plot(0.9))


def test_the_unrolled_graph_starts_each_edge_at_its_lag():
    figure = lagged_dag().fit().plot_unrolled()
    assert {"t", "t − 1", "t − 2", "0.80"} <= texts(figure)
    instant, first, second = (line.get_path().vertices[0, 0] for line in lines(figure))
    assert second < first < instant


def test_the_plot_of_shifts_has_their_figures_and_frames_the_targets():
    figure = grouped_dag(ODD_NAMES[:3], ODD_NAMES[2:]).fit().plot_shifts()
    assert {"<b>x", "Shift of the mean, beside $a_$ & \\b"} <= texts(figure)
    shifts, ratios = (
        {own.get_position(): own.get_text() for own in a.texts} for a in figure.axes[:2]
    )
    assert (shifts, ratios) == ({(1, 0): "2", (2, 1): "0"}, {(1, 0): "1", (2, 1): "3"})
    assert [frame.get_xy() for frame in figure.axes[0].patches] == [(0.5, -0.5)]


@pytest.mark.parametrize(
    "time",
    [
        None,
        pd.period_range("2020-01", periods=60, freq="M"),
        pd.date_range("2020-01-01", periods=60, freq="h", tz="Asia/Tokyo"),
        pd.timedelta_range(0, periods=60, freq="min"),
    ],
    ids=["steps", "periods", "zoned", "durations"],
)
def test_a_forecast_is_drawn_after_its_history(time):
    dag = lagged_dag(ODD_NAMES[:3], time=time).fit()
    figure = dag.plot_forecast(4)
    history, future = figure.axes[0].lines
    assert ODD_NAMES[2] in texts(figure)
    assert history.get_xdata()[-1] < future.get_xdata()[0]
    np.testing.assert_allclose(future.get_ydata(), dag.forecast(4).iloc[:, 0])


def test_plots_of_one_subject_and_of_the_likely_responses():
    dag = lagged_dag(subject=["Al"] * 35 + ["Bo"] * 25).fit()
    assert len(dag.plot_forecast(1, subject="Bo").axes[0].lines[0].get_xdata()) == 25
    with pytest.raises(ValueError, match="choose from 'Al'"):
        dag.plot_forecast(1, subject="Cy")
    titles = [axes.get_title() for axes in dag.plot_impulse_responses(3).axes]
    assert titles == ["a → b", "a → c", "b → c"]
    assert len(dag.plot_impulse_responses(3, 0.9).axes) == 1
