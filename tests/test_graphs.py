"""A DAG as a networkx graph, and as GraphML and DOT files."""

import networkx as nx
import pydot
import pytest
from conftest import QUICK, TRUE_WEIGHTS, garden

import slimjax

NAMES = {"crop": 'the "crop" & <b>co', "sun": "soleil d'été: a\\", "soil": "node", "rain": 7}
EDGES = {(str(NAMES[a]), str(NAMES[b])): weight for (a, b), weight in TRUE_WEIGHTS.items()}


@pytest.fixture(scope="module")
def dag():
    return slimjax.fit_dag(garden().rename(columns=NAMES), **QUICK)


def test_the_graph_has_every_variable_and_the_edges_figures(dag):
    graph = dag.to_networkx()
    assert list(graph) == list(NAMES.values())
    edge, link = (
        frame.set_index(["source", "target"]).loc[7, "node"] for frame in (dag.edges(), dag.links())
    )
    assert graph.edges[7, "node"] == edge.to_dict() | link[["direction", "evidence"]].to_dict()
    assert dag.to_networkx(0).number_of_edges() == len(dag.edges(0)) > 3


def test_graphml_keeps_names_and_weights(dag, tmp_path):
    dag.write_graph(tmp_path / "dag.graphml")
    graph = nx.read_graphml(tmp_path / "dag.graphml")
    assert nx.get_edge_attributes(graph, "weight") == pytest.approx(EDGES, rel=0.15)


# pydot's parser calls methods that pyparsing has renamed.
@pytest.mark.filterwarnings("ignore::DeprecationWarning:pydot")
def test_dot_keeps_names_and_weights(dag, tmp_path):
    def name(quoted):
        return quoted[1:-1].replace('\\"', '"').replace("\\\\", "\\")

    dag.write_graph(tmp_path / "dag.dot")
    [graph] = pydot.graph_from_dot_file(tmp_path / "dag.dot", encoding="utf-8")
    found = {
        (name(edge.get_source()), name(edge.get_destination())): float(name(edge.get("effect")))
        for edge in graph.get_edges()
    }
    assert found == pytest.approx(EDGES, rel=0.15)
    assert {name(edge.get("evidence")) for edge in graph.get_edges()} == set(
        dag.links()["evidence"]
    )


def test_an_unknown_format_is_refused(dag, tmp_path):
    with pytest.raises(ValueError, match=r"\.graphml, \.dot"):
        dag.write_graph(tmp_path / "dag.png")
    assert not list(tmp_path.iterdir())
