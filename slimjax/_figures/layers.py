"""Place a graph's nodes in layers from left to right, with few crossings (Sugiyama's method)."""

from dataclasses import dataclass
from itertools import pairwise

import networkx
import numpy as np
from scipy.optimize import isotonic_regression

_ORDERING_PASSES, _PLACING_PASSES = 24, 12
# In edges that are laid out: about a second.
_MOST_WORK = 40_000
_COST_OF_A_LAYER = 4


@dataclass(frozen=True)
class Layers:
    """Each point's `layer` and `height`: the nodes, then the bends of edges that skip layers.

    A route lists an edge's points from left to right, which may be from its target to its source.
    """

    layer: np.ndarray
    height: np.ndarray
    routes: list[list[int]]


def lay_out(
    sizes: np.ndarray,
    edges: list[tuple[int, int]],
    is_arrow: list[bool],
    lane: float,
    most_layers: int,
) -> Layers:
    """Lay out a graph, likely edges first. `sizes` are the nodes' heights, and `lane` an edge's.

    Arrows run to the right. Other edges may be turned, to be short and fit in `most_layers`.
    """
    layer, routes = _compact_layers(len(sizes), edges, is_arrow, most_layers), []
    for edge in edges:
        left, right = sorted(edge, key=layer.__getitem__)
        skipped = range(layer[left] + 1, layer[right])
        routes.append([left, *range(len(layer), len(layer) + len(skipped)), right])
        layer.extend(skipped)
    links = networkx.DiGraph([link for route in routes for link in pairwise(route)])
    links.add_nodes_from(range(len(layer)))
    # Walking the graph keeps its unconnected parts apart.
    walk = list(networkx.dfs_preorder_nodes(links.to_undirected()))
    columns = [[point for point in walk if layer[point] == at] for at in range(max(layer) + 1)]
    sizes = np.append(sizes, np.full(len(layer) - len(sizes), lane))
    return Layers(np.array(layer), _heights(_untangled(columns, links), links, sizes), routes)


def _compact_layers(
    count: int, edges: list[tuple[int, int]], is_arrow: list[bool], most_layers: int
) -> list[int]:
    """Turn the edges that are not arrows, one at a time, for as long as that helps."""
    arrows = [edge for edge, own in zip(edges, is_arrow, strict=True) if own]
    lines = [edge for edge, own in zip(edges, is_arrow, strict=True) if not own]

    def cost(layer: list[int]) -> int:
        length = sum(abs(layer[a] - layer[b]) for a, b in edges)
        return length + _COST_OF_A_LAYER * sum(max(0, own + 1 - most_layers) for own in layer)

    best, num_failures = _layer_numbers(count, arrows + lines), 0
    for trial in range(_MOST_WORK // len(edges)):
        if num_failures == len(lines):
            break
        at = trial % len(lines)
        turned = [*lines[:at], lines[at][::-1], *lines[at + 1 :]]
        layer, num_failures = _layer_numbers(count, arrows + turned), num_failures + 1
        if cost(layer) < cost(best):
            best, lines, num_failures = layer, turned, 0
    return best


def _layer_numbers(count: int, edges: list[tuple[int, int]]) -> list[int]:
    graph = networkx.empty_graph(count, networkx.DiGraph)
    for source, target in edges:
        if not networkx.has_path(graph, target, source):
            graph.add_edge(source, target)
    layer, order = [0] * count, list(networkx.topological_sort(graph))
    for node in order:
        layer[node] = max((layer[parent] + 1 for parent in graph.pred[node]), default=0)
    # Moving a node up to its children shortens more edges than it lengthens.
    for node in reversed(order):
        if graph.out_degree(node) > graph.in_degree(node):
            layer[node] = min(layer[child] for child in graph.succ[node]) - 1
    return layer


def _untangled(columns: list[list[int]], links: networkx.DiGraph) -> list[list[int]]:
    """Sort each layer by its neighbours' mean place, to and fro, and keep the best pass."""
    place = {point: rank / len(layer) for layer in columns for rank, point in enumerate(layer)}
    passes = []
    for number in range(_ORDERING_PASSES):
        near = links.succ if number % 2 else links.pred
        for layer in columns[:: -1 if number % 2 else 1]:
            barycentre = {
                p: sum(map(place.__getitem__, near[p] or [p])) / max(1, len(near[p])) for p in layer
            }
            layer.sort(key=barycentre.__getitem__)
            place |= {point: rank / len(layer) for rank, point in enumerate(layer)}
        crossings = 0
        for layer in columns[:-1]:
            ends = np.array([(place[a], place[b]) for a, b in links.out_edges(layer)]).reshape(
                -1, 2
            )
            crossings += int(((ends[:, :1] < ends[:, 0]) & (ends[:, 1:] > ends[:, 1])).sum())
        passes.append((crossings, [list(layer) for layer in columns]))
    return min(passes)[1]


def _heights(columns: list[list[int]], links: networkx.DiGraph, sizes: np.ndarray) -> np.ndarray:
    """Place each point as near its neighbours as the order and the sizes in its layer allow."""
    height, near = np.zeros(len(sizes)), links.to_undirected().adj
    for number in range(_PLACING_PASSES):
        for layer in filter(None, columns[:: -1 if number % 2 else 1]):
            packed = sizes[layer].cumsum() - sizes[layer] / 2
            wanted = [
                height[list(near[point]) or [point]].mean() if number else 0 for point in layer
            ]
            height[layer] = packed + isotonic_regression(wanted - packed).x
    return height - (height - sizes / 2).min()
