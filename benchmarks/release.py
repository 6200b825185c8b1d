"""Set the working tree beside a release, in one run: speed, errors and calibration."""

import argparse

import release_accuracy
import release_timing
from harness import Harness
from release_sides import SIDES


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--release", default="1f6944b", metavar="COMMIT")
    parser.add_argument(
        "--side", choices=("both", *SIDES), default="both", help="the side that is fitted"
    )


if __name__ == "__main__":
    Harness(__doc__, [*release_timing.STUDIES, *release_accuracy.STUDIES], add_options).run()
