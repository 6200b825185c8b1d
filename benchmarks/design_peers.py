"""Run a peer for groups or series in the peers' environment: one JSON request in, one result out.

A request has `blocks` (the rows of each group or subject), `lags`, `targets` (column numbers) and
`limit`, in seconds of processor time. A result has `graphs`, lag x source x target, in which an
undirected edge is one half each way, and `ranks`, the strength of each source's effect at any lag.
"""

import json
import resource
import sys
import time
from contextlib import redirect_stdout
from functools import partial
from importlib import import_module
from importlib.metadata import version
from types import ModuleType

import numpy as np

# GnIES's authors offer its ranking search where the greedy one is too slow.
MOST_GREEDY_COLUMNS = 10


def gnies(package: ModuleType, blocks: list[np.ndarray], request: dict, center: bool) -> dict:
    """By default it heeds changes of variance alone. Uncentred, it also heeds shifts."""
    approach = "greedy" if blocks[0].shape[1] <= MOST_GREEDY_COLUMNS else "rank"
    known = set(request["targets"])
    _, graph, changed = package.fit(blocks, known_targets=known, approach=approach, center=center)
    graph = (graph != 0) / (1 + (graph.T != 0))
    return {"graphs": graph[None], "ranks": graph, "changed": sorted(changed)}


def multi_group_lingam(lingam: ModuleType, blocks: list[np.ndarray], request: dict) -> dict:
    """It gives a graph for each group. An edge counts if at least half of the groups have it."""
    model = lingam.MultiGroupDirectLiNGAM().fit(blocks)
    share = np.mean([weights.T != 0 for weights in model.adjacency_matrices_], axis=0)
    return {"graphs": share[None] >= 0.5, "ranks": share}


def var_lingam(lingam: ModuleType, blocks: list[np.ndarray], request: dict) -> dict:
    """It has no intercept and takes one series, so subjects are centred and joined."""
    x = np.vstack([block - block.mean(0) for block in blocks])
    model = lingam.VARLiNGAM(lags=request["lags"], criterion=None).fit(x)
    weights = np.abs(np.swapaxes(model.adjacency_matrices_, 1, 2))
    return {"graphs": weights > 0, "ranks": weights.max(0)}


def pcmci_plus(tigramite: ModuleType, blocks: list[np.ndarray], request: dict) -> dict:
    """Partial correlations at its default level, 0.01. Subjects are centred and kept apart.

    Links rank above other pairs, and both rank by the size of their partial correlation.
    """
    from tigramite.data_processing import DataFrame
    from tigramite.independence_tests.parcorr import ParCorr
    from tigramite.pcmci import PCMCI

    series = {number: block - block.mean(0) for number, block in enumerate(blocks)}
    search = PCMCI(DataFrame(series, analysis_mode="multiple"), ParCorr())
    result = search.run_pcmciplus(tau_max=request["lags"])
    marks = np.moveaxis(result["graph"], -1, 0)
    graphs = (marks == "-->") + 0.5 * np.isin(marks, ["o-o", "x-x"])
    sizes = np.abs(np.nan_to_num(np.moveaxis(result["val_matrix"], -1, 0)))
    return {"graphs": graphs, "ranks": ((graphs > 0) + sizes * (marks != "<--")).max(0)}


METHODS = {
    "GnIES": ("gnies", partial(gnies, center=True)),
    "GnIES uncentred": ("gnies", partial(gnies, center=False)),
    "MultiGroupDirectLiNGAM": ("lingam", multi_group_lingam),
    "VARLiNGAM": ("lingam", var_lingam),
    "PCMCI+": ("tigramite", pcmci_plus),
}


def main() -> None:
    name, method = METHODS[sys.argv[1]]
    request, package = json.load(sys.stdin), import_module(name)
    # Processor time, so that a busy machine does not count against the peer.
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    resource.setrlimit(resource.RLIMIT_CPU, (request["limit"], request["limit"] + 10))
    start = time.process_time()
    with redirect_stdout(sys.stderr):
        result = method(package, [np.array(block) for block in request["blocks"]], request)
    result = {key: np.asarray(value, float).tolist() for key, value in result.items()}
    extras = {"package": f"{name} {version(name)}", "seconds": time.process_time() - start}
    json.dump(result | extras, sys.stdout)


if __name__ == "__main__":
    main()
