"""Run a peer, in the peers' environment: JSON tables in, JSON edges out."""

import json
import sys
import time

import flopsearch
import lingam
import numpy as np
from sklearn.ensemble import RandomForestRegressor


def direct_lingam(x: np.ndarray) -> np.ndarray:
    return lingam.DirectLiNGAM().fit(x).adjacency_matrix_.T != 0


def ica_lingam(x: np.ndarray) -> np.ndarray:
    return lingam.ICALiNGAM(random_state=0).fit(x).adjacency_matrix_.T != 0


def flop(x: np.ndarray) -> np.ndarray:
    """FLOP leaves some edges undirected (2). They get the columns' order, a coin toss."""
    graph = np.asarray(flopsearch.flop((x - x.mean(0)) / x.std(0), 2.0, restarts=20))
    return (graph == 1) | np.triu(graph == 2)


def rcd(x: np.ndarray) -> np.ndarray:
    return np.nan_to_num(lingam.RCD().fit(x).adjacency_matrix_.T) != 0


def cam_uv(x: np.ndarray) -> np.ndarray:
    """A pair that it marks as confounded (NaN) counts as having no edge."""
    return np.nan_to_num(lingam.CAMUV().fit(x).adjacency_matrix_.T) != 0


def resit(x: np.ndarray) -> np.ndarray:
    forest = RandomForestRegressor(max_depth=4, random_state=0)
    return lingam.RESIT(forest).fit(x).adjacency_matrix_.T != 0


METHODS = {
    "DirectLiNGAM": direct_lingam,
    "ICA-LiNGAM": ica_lingam,
    "FLOP": flop,
    "RCD": rcd,
    "CAM-UV": cam_uv,
    "RESIT": resit,
}


def main() -> None:
    results = []
    for table in json.load(sys.stdin):
        names, start = list(table), time.perf_counter()
        source_by_target = METHODS[sys.argv[1]](np.column_stack(list(table.values())))
        edges = [(names[source], names[target]) for source, target in np.argwhere(source_by_target)]
        results.append((edges, time.perf_counter() - start))
    json.dump(results, sys.stdout)


if __name__ == "__main__":
    main()
