"""Call R through rpy2. Data cross as values, never as code."""

import os
import re
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from importlib import import_module, metadata
from typing import Any, NamedTuple

import numpy as np

from te_match.common.arrays import Bools, Floats, Ints
from te_match.exceptions import NotApplicableError

# From 3.6.6 on, rpy2-rinterface calls a function that R has only from this version on.
_R_FOR_NEW_RPY2 = (4, 5)
# From 3.6 on, rpy2 is three distributions that share files with the earlier single one, so
# neither an upgrade nor a downgrade in place leaves it whole.
_UNINSTALL = "pip uninstall -y rpy2 rpy2-rinterface rpy2-robjects"
# On Windows, 3.5.17 does not find the libraries of R 4.2. These are the last versions before that
# function is called. All three are pinned, since rpy2 puts no upper bound on the other two.
_RPY2_FOR_OLD_R_ON_WINDOWS = "rpy2==3.6.6 rpy2-rinterface==3.6.5 rpy2-robjects==3.6.4"
_LIBRARY_PATH = "LD_LIBRARY_PATH"
# A process has one R, and R has one thread.
_R_LOCK = threading.RLock()

# Match draws random numbers; the user's own stream must not notice.
_MATCH = """function(...) {
    seed <- globalenv()$.Random.seed
    on.exit(
        if (is.null(seed)) suppressWarnings(rm(".Random.seed", envir = globalenv()))
        else assign(".Random.seed", seed, envir = globalenv())
    )
    warned <- character()
    found <- withCallingHandlers(Matching::Match(...), warning = function(condition) {
        warned <<- c(warned, conditionMessage(condition))
        invokeRestart("muffleWarning")
    })
    if (!is.list(found)) return(list(warned))
    error <- if (is.null(found[["se"]])) found[["se.standard"]] else found[["se"]]
    rows <- list(found$index.treated, found$index.control, found$MatchLoopC[, 1])
    c(list(warned, c(found[["est"]], error), found$weights), rows)
}"""


class RMatch(NamedTuple):
    """The estimate, the pairs and the warnings that R's ``Match`` returned.

    ``treated``, ``control``, ``focal`` and ``weight`` have an entry for each matched pair. The
    first three are row numbers, counted from 0.
    """

    estimate: float
    std_error: float
    treated: Ints
    control: Ints
    # For each pair, whichever of those two sought the match.
    focal: Ints
    weight: Floats
    warnings: tuple[str, ...] = ()

    def renumbered(self, rows: Ints) -> "RMatch":
        """The same pairs in the whole sample's row numbers, if R was sent only these ``rows``."""
        return self._replace(
            treated=rows[self.treated], control=rows[self.control], focal=rows[self.focal]
        )

    def of_focal_rows(self, members: Bools | None) -> "RMatch":
        """Only the pairs whose match was sought by a row that ``members`` marks; all if None."""
        kept = slice(None) if members is None else members[self.focal]
        return self._replace(
            treated=self.treated[kept],
            control=self.control[kept],
            focal=self.focal[kept],
            weight=self.weight[kept],
        )


@cache
def connect() -> Any:
    """The module ``rpy2.robjects``, or an ImportError that says what to install."""
    with _R_LOCK:
        try:
            with _process_left_as_found():
                robjects = import_module("rpy2.robjects")
            with _plain_conversion(robjects):
                has_matching = robjects.r("requireNamespace")("Matching", quietly=True)[0]
        except Exception as error:  # a mismatch surfaces as one of several types
            raise ImportError(f"{_what_to_install()}\n(The cause: {error})") from error
    if not has_matching:
        raise ImportError("R lacks the package Matching. In R, run install.packages('Matching').")
    return robjects


def call(function: str, arguments: Mapping[str, Any]) -> list[Any]:
    """The elements of an R function's result, as arrays.

    ``function`` is the source code of one of this package's own R functions, and never the user's
    text.
    """
    robjects = connect()
    with _R_LOCK, _plain_conversion(robjects):
        values = {name: _to_r(robjects, value) for name, value in arguments.items()}
        # Copies, so that nothing reads R's memory once the lock is released.
        return [np.array(element) for element in robjects.r(function)(**values)]


def run_match(arguments: Mapping[str, Any]) -> RMatch:
    """What ``Matching::Match`` returns for these arguments; an error if it matches nobody."""
    warned, *output = call(_MATCH, arguments)
    warnings = tuple(dict.fromkeys(" ".join(text.split()) for text in warned))
    if not output:
        raise NotApplicableError(" ".join(["R's Match found no valid matches.", *warnings]))
    (estimate, std_error), weight, *rows = output
    treated, control, focal = (numbers.astype(np.intp) - 1 for numbers in rows)
    return RMatch(estimate, std_error, treated, control, focal, weight, warnings)


@contextmanager
def _process_left_as_found() -> Iterator[None]:
    """A context that restores the handler of Ctrl-C and the library path when it ends.

    Starting R replaces that handler, and sets a path that can break Python's subprocesses.
    """
    library_path = os.environ.get(_LIBRARY_PATH)
    on_interrupt = signal.getsignal(signal.SIGINT)
    try:
        yield
    finally:
        os.environ.pop(_LIBRARY_PATH, None)
        if library_path is not None:
            os.environ[_LIBRARY_PATH] = library_path
        if on_interrupt is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, on_interrupt)


def _plain_conversion(robjects: Any) -> Any:
    """A context in which rpy2 converts values by its default rules.

    A new thread has no converter, and one that the user activated would change the types.
    """
    return robjects.conversion.localconverter(robjects.default_converter)


def _to_r(robjects: Any, value: Any) -> Any:
    """An array as R's numeric vector or matrix, and any other value as a Python scalar."""
    if not isinstance(value, np.ndarray):
        return value.item() if isinstance(value, np.generic) else value
    vector = robjects.FloatVector(value.ravel(order="F").astype(float))
    return vector if value.ndim == 1 else robjects.r("matrix")(vector, nrow=len(value))


def _what_to_install() -> str:
    """The message for when rpy2 cannot start R: what is wrong, and how to put it right."""
    version = _r_version()
    if version is None:
        if home := os.environ.get("R_HOME"):
            return f"R was not found in R_HOME, which is {home!r}. Correct or unset it."
        return (
            "R was not found on the path. If it is installed, set R_HOME to its folder. "
            "Otherwise install R, its package Matching, and te_match's [r] extra."
        )
    try:
        problem = f"rpy2 {metadata.version('rpy2')} does not start with"
    except metadata.PackageNotFoundError:
        problem = "rpy2 is not installed, and is needed to reach"
    return (
        f"{problem} R {version[0]}.{version[1]}. Run these, and restart Python:\n"
        f"    {_UNINSTALL}\n    pip install {_suitable_rpy2(version, sys.platform)}"
    )


def _suitable_rpy2(r_version: tuple[int, int], platform: str) -> str:
    """The arguments of ``pip install`` for an rpy2 that suits this R and ``sys.platform``."""
    if r_version >= _R_FOR_NEW_RPY2:
        return "--upgrade rpy2"
    return _RPY2_FOR_OLD_R_ON_WINDOWS if platform == "win32" else "rpy2==3.5.17"


def _r_version() -> tuple[int, int] | None:
    """The major and minor version of the R in R_HOME, or else on the path; None without one."""
    home = os.environ.get("R_HOME")
    command = [os.path.join(home, "bin", "R") if home else "R", "--version"]
    try:
        done = subprocess.run(command, capture_output=True, text=True, check=False)
    except OSError:
        return None
    version = re.search(r"version (\d+)\.(\d+)", done.stdout + done.stderr)
    return (int(version[1]), int(version[2])) if version else None
