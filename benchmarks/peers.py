"""Run a peer with its defaults, in the peers' environment: JSON tables in, JSON edges out."""

import json
import sys
import time

import lingam
import numpy as np


def direct_lingam(x: np.ndarray) -> np.ndarray:
    return lingam.DirectLiNGAM().fit(x).adjacency_matrix_.T != 0


METHODS = {"DirectLiNGAM": direct_lingam}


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
