"""Estimate the constants of a coarsened fit, with each origin of the tables left out in turn."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import real
from harness import Harness
from real_data import add_options, iid_cases

import slimjax
from slimjax._dag.fitting import tabulated
from slimjax._dag.fitting.plan import plan_dag
from slimjax._dag.fitting.widening import Widening
from slimjax._dag.grading import Ends, Grades, grade_numbers
from slimjax._dag.scores.search import Space
from slimjax._dag.scores.table import ScoreTable
from slimjax._data.preparation import prepare_table
from slimjax._fitting.settings import Settings

TOLERANCES = (4.0, 8.0, 16.0)
_SURE = 0.9
_NEVER_TUNED_ON = "sachs"


@dataclass(frozen=True)
class Sample:
    """One table's graphs at one tolerance, before they are graded."""

    case: real.Case
    names: pd.Index
    edges: np.ndarray
    scores: ScoreTable
    space: Space
    ends: Ends

    @property
    def origin(self) -> str:
        return self.case.about["origin"]

    def score(self, grades: Grades | None) -> dict:
        edges, generator = self.edges, np.random.default_rng(0)
        if grades is not None:
            edges = tabulated.grade(edges, self.scores, self.space, self.ends, grades, generator)[1]
        return real.score(pd.DataFrame(edges.mean(0), self.names, self.names), self.case)

    def sure_directions(self) -> pd.DataFrame:
        """The commonest `grade` of each direction that the sampler is sure of, and if `right`."""
        truth = self.case.truth.loc[self.names, self.names].to_numpy()
        probability = self.edges.mean(0)
        linked = probability + probability.T
        sure = (linked > 0.5) & (probability > _SURE * linked) & (truth ^ truth.T)
        numbers = np.stack([grade_numbers(own, self.ends)[sure] for own in self.edges])
        counts = [(self.edges[:, sure] & (numbers == own)).sum(0) for own in range(len(Grades()))]
        return pd.DataFrame({"grade": np.argmax(counts, 0), "right": truth[sure]})


def left_out(harness: Harness) -> None:
    """Each origin is scored with the tolerance and grades that the others, less Sachs, give."""
    cases = iid_cases(harness)
    harness.skip_if_quick()
    fitted = [own for case in cases.values() if (own := _samples(case))]
    samples = dict(zip(TOLERANCES, zip(*fitted, strict=True), strict=True))
    plain = {key: [own.score(None) for own in group] for key, group in samples.items()}
    for tolerance, scores in plain.items():
        harness.report({"tolerance": tolerance, **real.summary(scores)}, table="not graded")

    def estimate(without: str) -> tuple[float, pd.DataFrame]:
        """The tolerance with the best link F1 less relative errors, and each grade's record."""
        kept = [own.origin not in (without, _NEVER_TUNED_ON) for own in samples[TOLERANCES[0]]]
        means = {key: real.summary(list(np.array(own)[kept])) for key, own in plain.items()}
        best = max(means, key=lambda key: means[key]["link_f1"] - means[key]["relative_errors"])
        sure = pd.concat(own.sure_directions() for own in np.array(samples[best])[kept])
        record = sure.groupby("grade")["right"].agg(["sum", "count"])
        return best, record.reindex(range(len(Grades())), fill_value=0).set_axis(Grades._fields)

    scores = []
    for origin in sorted({own.origin for own in samples[TOLERANCES[0]]}):
        tolerance, record = estimate(origin)
        grades = Grades(*((record["sum"] + 1) / (record["count"] + 2)).clip(0.5))
        harness.report(
            {"without": origin, "tolerance": tolerance, **grades._asdict()}, table="fits"
        )
        scores += [own.score(grades) for own in samples[tolerance] if own.origin == origin]
    record = estimate(_NEVER_TUNED_ON)[1].rename(columns={"sum": "right"})
    harness.report(*record.reset_index(names="evidence").to_dict("records"), table="record")
    harness.report(dict(real.summary(scores)), table="left out")


def _samples(case: real.Case) -> list[Sample]:
    """One for each tolerance, as if the model fitted no table. None if the table is refused."""
    settings = Settings("auto", 4, None, 250, 0, None, False)
    try:
        with warnings.catch_warnings(action="ignore", category=slimjax.DataWarning):
            table = prepare_table(case.data)
        plan = plan_dag(table, settings)
    except slimjax.DataError:
        return []
    widening, samples = Widening.of(table, plan, settings, ""), []
    space, ends = widening.space, tabulated.ends_of(table, widening.checks)
    num_rows, generator = space.cells.x.shape[1], settings.generator(0)
    for tolerance in TOLERANCES:
        rows = tabulated.effective_rows(num_rows, widening.checks, tolerance)
        scores = space.table(widening.model(widening.pilot, rows / num_rows)[2])
        edges = tabulated.sample_graphs(scores, space, plan.schedule, 4, generator)[1]
        samples.append(Sample(case, table.names, np.concatenate(edges), scores, space, ends))
    return samples


STUDIES = [left_out]

if __name__ == "__main__":
    Harness(__doc__, STUDIES, add_options).run()
