"""`fit_dag(nonlinear=True)` with its defaults, on simulated graphs."""

from harness import Harness, peak_memory, report_errors


def nonlinear(harness: Harness) -> None:
    """d=10, N=300"""
    problems = [harness.problems.nonlinear(seed, 10, 300) for seed in harness.seeds(20)]
    report_errors(harness, "heavy", problems, ("CAM-UV", "RESIT"), nonlinear=True)


def linear_data(harness: Harness) -> None:
    """sparse, d=10, N=300"""
    problems = [harness.problems.sparse(seed, 10, 300) for seed in harness.seeds(10)]
    report_errors(harness, "linear fit", problems)
    report_errors(harness, "non-linear fit", problems, nonlinear=True)


def large(harness: Harness) -> None:
    """d=30, N=1000, compilation included; run alone, since the peak is the process's"""
    problem = harness.problems.nonlinear(harness.options.first_seed, 30, 1000)
    report_errors(harness, "heavy", [problem], nonlinear=True)
    print(peak_memory())


if __name__ == "__main__":
    studies = (nonlinear, linear_data, large)
    Harness(__doc__, studies).run()
