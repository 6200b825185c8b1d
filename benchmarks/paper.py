"""Every experiment of the paper's results: by its method, by our defaults, and by peers."""

import paper_real as real
import paper_simulated as simulated
from harness import Harness

STUDIES = [
    simulated.artificial,
    simulated.networks,
    simulated.model_choice,
    simulated.two_variables,
    simulated.two_variables_unordered,
    simulated.hidden_cause,
    simulated.four_variables,
    real.faithful_and_abalone,
    real.pairs,
    real.sachs,
    real.ecoli,
]

if __name__ == "__main__":
    Harness(__doc__, STUDIES).run()
