"""Parse a benchmark script's command line, and run its studies one by one."""

import argparse
import inspect
import json
import subprocess
import sys
import time
import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
from data_folder import DataFolder, Skipped
from problems import Edge
from tables import ROOT, Page, Row, environment

SIZES = ("quick", "standard", "full")
Study = Callable[["Harness"], None]


@dataclass(frozen=True)
class PeerFit:
    """A peer's graph, as source x target: 1 for an edge, and 0.5 each way if it is undirected."""

    probabilities: pd.DataFrame
    seconds: float

    @property
    def edges(self) -> set[Edge]:
        """An undirected edge follows the order of the columns, which is a coin toss."""
        position = self.probabilities.columns.get_loc
        return {
            (source, target)
            for (source, target), value in self.probabilities.stack().items()
            if value == 1 or (value == 0.5 and position(source) < position(target))
        }


class Harness:
    """What a study is given: the options, the data folder, the peers and a page for its results.

    A study is a function of the harness. Its docstring heads its page, and its full name is
    `script.function`.
    """

    def __init__(
        self,
        description: str,
        functions: Sequence[Study],
        add_options: Callable[[argparse.ArgumentParser], None] | None = None,
        arguments: Sequence[str] | None = None,
    ) -> None:
        studies = {f"{Path(inspect.getfile(own)).stem}.{own.__name__}": own for own in functions}
        parser = _parser(description, list(studies))
        if add_options:
            add_options(parser)
        self.options = parser.parse_intermixed_args(arguments)
        if self.options.data and not self.options.data.is_dir():
            parser.error(f"--data is {self.options.data}, which is not a folder")
        if self.options.max_seeds < 1:
            parser.error(f"--max-seeds is {self.options.max_seeds}; give 1 or more")
        self._studies = {} if self.options.studies else studies
        for word in self.options.studies:
            named = {name: own for name, own in studies.items() if word in (name, *name.split("."))}
            if not named:
                parser.error(f"unknown study {word!r}; choose from {', '.join(studies)}")
            self._studies |= named
        self.data = DataFolder(self.options.data)

    def run(self) -> None:
        """Run every study. If any failed, exit with an error once the others are done."""
        folder, failed, skipped = self.options.out / self.options.size, [], []
        print(environment())
        for name, study in self._studies.items():
            description, start = inspect.getdoc(study) or "", time.perf_counter()
            print(f"\n== {name}: {description}", flush=True)
            self._name, self._page = name, Page(folder, name, description)
            try:
                study(self)
            except Skipped as reason:
                self.note(f"Skipped: {reason}")
                skipped.append(name)
            except Exception as error:
                traceback.print_exc()
                self.note(f"Failed: {type(error).__name__}: {error}")
                failed.append(name)
            seconds = time.perf_counter() - start
            self._page.finish(seconds)
            print(f"({seconds:.0f} s)", flush=True)
        print(f"\nThe tables are in {folder}.")
        if skipped:
            print(f"Skipped: {', '.join(skipped)}.")
        if failed:
            sys.exit(f"Failed: {', '.join(failed)}.")

    def report(self, *rows: Row, table: str = "") -> None:
        """Print rows, and append them to the study's main table or to a named one."""
        self._page.add(*rows, table=table)

    def note(self, text: str) -> None:
        self._page.note(text)

    def pick(self, *by_size: Any) -> Any:
        """Choose among a quick, a standard and a full value."""
        return by_size[SIZES.index(self.options.size)]

    def seeds(self, *counts: int) -> range:
        """The problems' seeds, for one count or for a count at each size."""
        first, count = (
            self.options.first_seed,
            counts[0] if len(counts) == 1 else self.pick(*counts),
        )
        return range(first, first + min(count, self.options.max_seeds))

    def skip_if_quick(self) -> None:
        """Leave a long study out of the quick size, unless it was asked for by name."""
        is_named = {self._name, self._name.partition(".")[2]} & set(self.options.studies)
        if self.options.size == "quick" and not is_named:
            raise Skipped("it is too long for the quick size. Name it, or give SIZE=standard.")

    def peer(self, method: str, tables: list[pd.DataFrame]) -> list[PeerFit]:
        """Fit a peer to each table, in its own environment. If it fails, note why and give []."""
        command = [self.options.peer_python, str(Path(__file__).with_name("peers.py")), method]
        request = json.dumps([table.to_dict("list") for table in tables])
        try:
            process = subprocess.run(command, input=request, capture_output=True, text=True)
        except OSError:
            self.note(f"{method} was left out: the peers' Python was not found; see --peer-python.")
            return []
        if process.returncode:
            lines = process.stderr.strip().splitlines() or [f"exit status {process.returncode}"]
            self.note(f"{method} was left out where it failed: {lines[-1]}")
            return []
        reply = json.loads(process.stdout)
        self.note(f"{method} is from {reply['package']}.")
        return [
            PeerFit(pd.DataFrame(graph, table.columns, table.columns), seconds)
            for table, (graph, seconds) in zip(tables, reply["fits"], strict=True)
        ]


def _parser(description: str, studies: list[str]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    add = parser.add_argument
    add("studies", nargs="*", help=f"by default all of {', '.join(studies)}; half a name will do")
    add("--size", choices=SIZES, default="standard")
    add("--data", type=Path, help="the folder of real data, or its parent")
    add("--out", type=Path, default=ROOT / "benchmark-results", help="the folder for results")
    add("--peer-python", default=str(ROOT / ".venv-peers" / "bin" / "python"))
    add("--first-seed", type=int, default=100)
    add("--max-seeds", type=int, default=sys.maxsize, help="the most problems of one kind")
    return parser
