"""`fit_dag` on simulated graphs with curves, noise scales and transforms."""

import problems
from fits import cost_of_dag, in_new_process, report_errors
from harness import Harness


def wide(harness: Harness) -> None:
    """Mean errors with no option given, d=10, N=500."""
    harness.skip_if_quick()
    for simulate in (problems.scaled, problems.warped, problems.nonlinear):
        cases = [simulate(seed, 10, 500) for seed in harness.seeds(1, 10, 30)]
        report_errors(harness, simulate.__name__, cases, ("DirectLiNGAM", "FLOP"))


def nonlinear(harness: Harness) -> None:
    """Mean errors on `nonlinear`, d=10, N=300, with `nonlinear=True`."""
    cases = [problems.nonlinear(seed, 10, 300) for seed in harness.seeds(2, 20, 60)]
    report_errors(harness, "heavy noise", cases, ("CAM-UV", "RESIT"), nonlinear=True)


def linear_data(harness: Harness) -> None:
    """Mean errors of both fits where the truth is linear: `sparse`, d=10, N=300."""
    harness.skip_if_quick()
    cases = [problems.sparse(seed, 10, 300) for seed in harness.seeds(2, 10, 30)]
    report_errors(harness, "default fit", cases)
    report_errors(harness, "non-linear fit", cases, nonlinear=True)


def large(harness: Harness) -> None:
    """One fit in a new process: `nonlinear`, d=30, N=1000."""
    harness.skip_if_quick()
    problem = problems.nonlinear(harness.options.first_seed, 30, 1000)
    harness.report(in_new_process(cost_of_dag, problem, {"nonlinear": True}))


STUDIES = [wide, nonlinear, linear_data, large]

if __name__ == "__main__":
    Harness(__doc__, STUDIES).run()
