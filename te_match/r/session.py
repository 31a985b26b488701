"""Call R through rpy2. Data cross as values, never as code."""

import os
import re
import subprocess
from collections.abc import Mapping
from functools import cache
from importlib import import_module, metadata
from typing import Any, NamedTuple

import numpy as np

from te_match.arrays import Floats, Ints
from te_match.exceptions import NotApplicableError

# Newer rpy2 releases call a function that R has only from this version on.
_R_FOR_NEW_RPY2 = (4, 5)
_LIBRARY_PATH = "LD_LIBRARY_PATH"

_MATCH = """function(...) {
    found <- suppressWarnings(Matching::Match(...))
    if (!is.list(found)) return(NULL)
    error <- if (is.null(found[["se"]])) found[["se.standard"]] else found[["se"]]
    list(c(found[["est"]], error), found$index.treated, found$index.control, found$weights)
}"""


class RMatch(NamedTuple):
    """What ``Match`` returned; rows count from 0."""

    estimate: float
    std_error: float
    treated: Ints
    control: Ints
    weight: Floats


@cache
def connect() -> Any:
    """The module ``rpy2.robjects``, or an ImportError that says what to install."""
    library_path = os.environ.get(_LIBRARY_PATH)
    try:
        robjects = import_module("rpy2.robjects")
    except Exception as error:  # a mismatch surfaces as one of several types
        raise ImportError(f"{_what_to_install()} (The cause: {error})") from error
    finally:
        # Starting R points this at the system's libraries, which can break Python subprocesses.
        os.environ.pop(_LIBRARY_PATH, None)
        if library_path is not None:
            os.environ[_LIBRARY_PATH] = library_path
    if not robjects.r("requireNamespace")("Matching", quietly=True)[0]:
        raise ImportError("R lacks the package Matching. In R, run install.packages('Matching').")
    return robjects


def call(function: str, arguments: Mapping[str, Any]) -> Any:
    """Call one of this project's own R functions with Python values."""
    robjects = connect()
    # A converter that the user activated would change the types that come back.
    with robjects.conversion.localconverter(robjects.default_converter):
        return robjects.r(function)(**{k: _to_r(robjects, v) for k, v in arguments.items()})


def run_match(arguments: Mapping[str, Any]) -> RMatch:
    found = call(_MATCH, arguments)
    if not found:
        raise NotApplicableError("R's Match found no valid matches.")
    (estimate, std_error), treated, control, weight = (np.array(part) for part in found)
    return RMatch(
        estimate, std_error, treated.astype(np.intp) - 1, control.astype(np.intp) - 1, weight
    )


def _to_r(robjects: Any, value: Any) -> Any:
    if not isinstance(value, np.ndarray):
        return value.item() if isinstance(value, np.generic) else value
    vector = robjects.FloatVector(value.ravel(order="F").astype(float))
    return vector if value.ndim == 1 else robjects.r("matrix")(vector, nrow=len(value))


def _what_to_install() -> str:
    version = _r_version()
    if version is None:
        return "R was not found. Install R, its package Matching, and te_match's [r] extra."
    wanted = "pip install " + ("rpy2==3.5.17" if version < _R_FOR_NEW_RPY2 else "--upgrade rpy2")
    try:
        problem = f"rpy2 {metadata.version('rpy2')} does not start with"
    except metadata.PackageNotFoundError:
        problem = "rpy2 is not installed, and is needed to reach"
    return f"{problem} R {version[0]}.{version[1]}. Run: {wanted}"


def _r_version() -> tuple[int, int] | None:
    try:
        done = subprocess.run(["R", "--version"], capture_output=True, text=True, check=False)
    except OSError:
        return None
    found = re.search(r"version (\d+)\.(\d+)", done.stdout + done.stderr)
    return (int(found[1]), int(found[2])) if found else None
