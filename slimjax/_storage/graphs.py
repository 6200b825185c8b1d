"""A graph as a GraphML or DOT file, with every name as text."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from slimjax._input.messages import printable
from slimjax._storage.atomic import FilePath, replacing

if TYPE_CHECKING:
    from networkx import DiGraph


def write_graph(graph: "DiGraph", path: FilePath) -> None:
    """Write a graph in the format that the path's suffix names."""
    import networkx

    suffix = Path(path).suffix.lower()
    if suffix not in (".graphml", ".dot", ".gv"):
        raise ValueError(f"The format of {path} is unknown. End it in .graphml, .dot or .gv.")
    with replacing(path) as draft:
        if suffix == ".graphml":
            networkx.write_graphml(networkx.relabel_nodes(graph, printable), draft)
        else:
            draft.write_text(_dot(graph), encoding="utf-8")


def _dot(graph: "DiGraph") -> str:
    """The graph as DOT. pydot would take a colon for a port and `<b>` for HTML."""
    lines = []
    for name, observed in graph.nodes(data="observed"):
        # Graphviz reads entities in a label.
        label = _quoted(str(name).replace("&", "&amp;"))
        style = "solid" if observed == "yes" else "dashed"
        lines.append(f"{_quoted(name)} [label={label}, observed={observed}, style={style}]")
    for source, target, edge in graph.edges(data=True):
        # To Graphviz, `weight` is a hint for the layout, and cannot be negative.
        figures = {"effect" if name == "weight" else name: value for name, value in edge.items()}
        listed = ", ".join(f"{name}={_attribute(value)}" for name, value in figures.items())
        label = _quoted(
            f"{edge['weight']:.3g}" + (f" at lag {edge['lag']}" if edge.get("lag") else "")
        )
        lines.append(f"{_quoted(source)} -> {_quoted(target)} [label={label}, {listed}]")
    return "".join(["digraph {\n", *(f"  {line};\n" for line in lines), "}\n"])


def _attribute(value: float | str) -> str:
    return _quoted(value if isinstance(value, str) else f"{value:.6g}")


def _quoted(name: Any) -> str:
    return '"' + str(name).replace("\\", "\\\\").replace('"', '\\"') + '"'
