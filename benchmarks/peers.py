"""Run a peer in the peers' environment: JSON tables in, source x target matrices out."""

import json
import sys
import time
from contextlib import redirect_stdout
from importlib import import_module
from importlib.metadata import version
from types import ModuleType

import numpy as np


def direct_lingam(lingam: ModuleType, x: np.ndarray) -> np.ndarray:
    return lingam.DirectLiNGAM().fit(x).adjacency_matrix_.T != 0


def ica_lingam(lingam: ModuleType, x: np.ndarray) -> np.ndarray:
    return lingam.ICALiNGAM(random_state=0).fit(x).adjacency_matrix_.T != 0


def flop(flopsearch: ModuleType, x: np.ndarray) -> np.ndarray:
    """An edge that FLOP leaves undirected (2) gets one half in each direction."""
    graph = np.asarray(flopsearch.flop((x - x.mean(0)) / x.std(0), 2.0, restarts=20))
    return (graph == 1) + 0.5 * ((graph == 2) | (graph.T == 2))


def lim(lingam: ModuleType, x: np.ndarray) -> np.ndarray:
    """It takes binary and continuous columns, so ratings and counts are given as continuous.

    Its local search tries every direction of every edge, which is too slow for ten variables.
    """
    is_continuous = np.array([len(np.unique(column)) > 2 for column in x.T])
    x = np.where(is_continuous, (x - x.mean(0)) / x.std(0), x)
    model = lingam.LiM()
    model.fit(x, is_continuous[None].astype(int), only_global=True)
    return model.adjacency_matrix_.T != 0


def rcd(lingam: ModuleType, x: np.ndarray) -> np.ndarray:
    return np.nan_to_num(lingam.RCD().fit(x).adjacency_matrix_.T) != 0


def cam_uv(lingam: ModuleType, x: np.ndarray) -> np.ndarray:
    """A pair that it marks as confounded (NaN) counts as having no edge."""
    return np.nan_to_num(lingam.CAMUV().fit(x).adjacency_matrix_.T) != 0


def resit(lingam: ModuleType, x: np.ndarray) -> np.ndarray:
    from sklearn.ensemble import RandomForestRegressor

    forest = RandomForestRegressor(max_depth=4, random_state=0)
    return lingam.RESIT(forest).fit(x).adjacency_matrix_.T != 0


METHODS = {
    "DirectLiNGAM": ("lingam", direct_lingam),
    "ICA-LiNGAM": ("lingam", ica_lingam),
    "FLOP": ("flopsearch", flop),
    "LiM": ("lingam", lim),
    "RCD": ("lingam", rcd),
    "CAM-UV": ("lingam", cam_uv),
    "RESIT": ("lingam", resit),
}


def main() -> None:
    name, method = METHODS[sys.argv[1]]
    # Only the package that is asked for is imported, so the other may be missing.
    package, fits = import_module(name), []
    for table in json.load(sys.stdin):
        start = time.perf_counter()
        with redirect_stdout(sys.stderr):
            graph = method(package, np.column_stack(list(table.values())).astype(float))
        fits.append((graph.astype(float).tolist(), time.perf_counter() - start))
    json.dump({"package": f"{name} {version(name)}", "fits": fits}, sys.stdout)


if __name__ == "__main__":
    main()
