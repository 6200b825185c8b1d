"""The command line. It imports no more than it needs for help and for errors of usage."""

import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from slimjax._cli.arguments import build_parser
from slimjax._cli.streams import tell, tolerant_streams
from slimjax._input.messages import DataWarning


@tolerant_streams()
def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status: 2 for bad input, and 130 after Ctrl-C."""
    arguments = sys.argv[1:] if arguments is None else arguments
    options, notes = vars(build_parser().parse_args(arguments)), []

    def show_warning(message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
        tell(f"warning: {message}")
        if category is DataWarning:
            notes.append(str(message))

    # With AVX-512, XLA logs false errors whenever it reads its cache. True ones are still raised.
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    try:
        from slimjax._cli.commands import run

        with warnings.catch_warnings():
            # They are part of the result, so the environment's filters do not apply.
            warnings.simplefilter("default", DataWarning)
            warnings.showwarning = show_warning
            run(arguments, notes, **options)
    except (ValueError, OSError) as error:
        tell(" ".join([f"error: {error}", *getattr(error, "__notes__", [])]))
        return 2
    except KeyboardInterrupt:
        tell("interrupted" + ". The same command goes on from here." * ("out" in options))
        return 130
    return 0
