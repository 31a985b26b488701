"""Call R through rpy2. Data cross as values, never as code."""

import os
import re
import signal
import subprocess
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from importlib import import_module, metadata
from typing import Any, NamedTuple

import numpy as np

from te_match.common.arrays import Bools, Floats, Ints
from te_match.exceptions import NotApplicableError

# From 3.6.7 on, rpy2 calls a function that R has only from this version on.
_R_FOR_NEW_RPY2 = (4, 5)
# From 3.6 on, rpy2 is three distributions that share files with the earlier single one, so
# neither an upgrade nor a downgrade in place leaves it whole.
_UNINSTALL = "pip uninstall -y rpy2 rpy2-rinterface rpy2-robjects"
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
    """What ``Match`` returned, and the warnings that it gave; rows count from 0."""

    estimate: float
    std_error: float
    treated: Ints
    control: Ints
    # For each pair, whichever of those two sought the match.
    focal: Ints
    weight: Floats
    warnings: tuple[str, ...] = ()

    def among(self, rows: Ints) -> "RMatch":
        """In the numbering of a sample of which R was sent these rows."""
        return self._replace(
            treated=rows[self.treated], control=rows[self.control], focal=rows[self.focal]
        )

    def serving(self, members: Bools | None) -> "RMatch":
        """Only the pairs of these focal rows."""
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
    """Call one of this project's own R functions, and give the elements of its result."""
    robjects = connect()
    with _R_LOCK, _plain_conversion(robjects):
        values = {name: _to_r(robjects, value) for name, value in arguments.items()}
        # Copies, so that nothing reads R's memory once the lock is released.
        return [np.array(part) for part in robjects.r(function)(**values)]


def run_match(arguments: Mapping[str, Any]) -> RMatch:
    warned, *found = call(_MATCH, arguments)
    warnings = tuple(dict.fromkeys(" ".join(text.split()) for text in warned))
    if not found:
        raise NotApplicableError(" ".join(["R's Match found no valid matches.", *warnings]))
    (estimate, std_error), weight, *rows = found
    treated, control, focal = (numbers.astype(np.intp) - 1 for numbers in rows)
    return RMatch(estimate, std_error, treated, control, focal, weight, warnings)


@contextmanager
def _process_left_as_found() -> Iterator[None]:
    """Starting R resets Ctrl-C, and sets a library path that can break Python subprocesses."""
    library_path, on_interrupt = os.environ.get(_LIBRARY_PATH), signal.getsignal(signal.SIGINT)
    try:
        yield
    finally:
        os.environ.pop(_LIBRARY_PATH, None)
        if library_path is not None:
            os.environ[_LIBRARY_PATH] = library_path
        if on_interrupt is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, on_interrupt)


def _plain_conversion(robjects: Any) -> Any:
    """A new thread has no converter, and one that the user activated would change the types."""
    return robjects.conversion.localconverter(robjects.default_converter)


def _to_r(robjects: Any, value: Any) -> Any:
    if not isinstance(value, np.ndarray):
        return value.item() if isinstance(value, np.generic) else value
    vector = robjects.FloatVector(value.ravel(order="F").astype(float))
    return vector if value.ndim == 1 else robjects.r("matrix")(vector, nrow=len(value))


def _what_to_install() -> str:
    version = _r_version()
    if version is None:
        if home := os.environ.get("R_HOME"):
            return f"R was not found in R_HOME, which is {home!r}. Correct or unset it."
        return "R was not found. Install R, its package Matching, and te_match's [r] extra."
    wanted = "rpy2==3.5.17" if version < _R_FOR_NEW_RPY2 else "--upgrade rpy2"
    try:
        problem = f"rpy2 {metadata.version('rpy2')} does not start with"
    except metadata.PackageNotFoundError:
        problem = "rpy2 is not installed, and is needed to reach"
    return (
        f"{problem} R {version[0]}.{version[1]}. Run these, and restart Python:\n"
        f"    {_UNINSTALL}\n    pip install {wanted}"
    )


def _r_version() -> tuple[int, int] | None:
    """The version of the R that rpy2 starts: that of R_HOME, or else the one on the path."""
    home = os.environ.get("R_HOME")
    command = [os.path.join(home, "bin", "R") if home else "R", "--version"]
    try:
        done = subprocess.run(command, capture_output=True, text=True, check=False)
    except OSError:
        return None
    found = re.search(r"version (\d+)\.(\d+)", done.stdout + done.stderr)
    return (int(found[1]), int(found[2])) if found else None
