"""Run programs on the te_match in the current folder, and record all that they give.

``python -m tests.compare_commits.run JOBS`` reads a JSON list of (program, path), and pickles each
program's record at its path.
"""

import ast
import json
import numbers
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.collections import Collection
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle
from matplotlib.text import Text
from sklearn.linear_model import Ridge

import te_match
from tests.compare_commits.frames import cross_section, many_covariates, panel

# What is read from a model, a result, a method's findings or a test, if it has them.
_ATTRIBUTES = [
    *("params", "bse", "pvalues", "conf_int", "cov_params", "nobs", "df", "frac_miss_info"),
    *("effects", "arms", "equality_pvalue", "pretrend_pvalue", "inference"),
    *("name", "draws", "tuning", "statistic", "pvalue"),
]
_MODEL_ATTRIBUTES = ["weights", "unmatched", "trimmed", "scores", "genetic_weights", "events"]
_MOST_ROWS_FOR_MATCHES = 1500


def run(program):
    """For each statement, a dict of what it gave, by label.

    A value is an array of numbers or a list of strings. Labels that start with "text" hold prose.
    A statement that needs the result of one that failed is recorded as a NameError.
    """
    names = {"te_match": te_match, "np": np, "Ridge": Ridge}
    names |= {"cross_section": cross_section, "many_covariates": many_covariates, "panel": panel}
    return [_run_statement(statement, names) for statement in program]


def _run_statement(statement, names):
    (node,) = ast.parse(statement).body
    target = node.targets[0].id if isinstance(node, ast.Assign) else "_"
    names.pop(target, None)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            names[target] = eval(ast.unparse(node.value), names)
            is_input = target in ("data", "frames")
            record = {} if is_input else dict(_contents(names[target], "value"))
        except Exception as error:
            record = {"error": [_public_name(type(error))], "text of the error": [str(error)]}
    record["warnings"] = sorted({_public_name(warning.category) for warning in caught})
    record["text of the warnings"] = [str(warning.message) for warning in caught]
    return record


def _public_name(kind):
    """The name of a class of errors or warnings; for an internal one, that of its public base."""
    return next(
        base.__name__
        for base in kind.__mro__
        if base.__name__ in te_match.__all__ or not base.__module__.startswith("te_match")
    )


def _contents(value, label):
    """Yield (label, numbers or strings) for everything that a value holds."""
    if value is None:
        return
    if isinstance(value, str) or hasattr(value, "as_text"):
        yield f"text of {label}", str(value).splitlines()
    elif isinstance(value, pd.DataFrame | pd.Series):
        yield f"{label}.index", [str(row) for row in value.index]
        columns = dict(value.items()) if value.ndim == 2 else {"values": value}
        for name, column in columns.items():
            yield from _contents(column.to_numpy(), f"{label}[{name!r}]")
    elif isinstance(value, Axes):
        yield from _drawn(value.figure, label)
        pyplot.close(value.figure)
    elif hasattr(value, "items"):
        for name, entry in value.items():
            yield from _contents(entry, f"{label}[{name!r}]")
    elif isinstance(value, numbers.Number | np.generic | np.ndarray | pd.Index | list | tuple):
        try:
            yield label, np.array(value, dtype=float)
        except (TypeError, ValueError):
            yield f"text of {label}", [str(entry) for entry in value]
    else:
        for name in _attributes_to_read(value):
            yield from _contents(_attribute(value, name), f"{label}.{name}")


def _drawn(figure, label):
    """Yield a figure's words, and the coordinates of its lines, points, bands and bars."""
    yield f"text of {label}", [text.get_text() for text in figure.findobj(Text)]
    points = [np.empty((0, 2))]
    for artist in (child for axes in figure.axes for child in axes.get_children()):
        if isinstance(artist, Line2D):
            points.append(artist.get_xydata())
        elif isinstance(artist, Rectangle):
            points.append(artist.get_bbox().get_points())
        elif isinstance(artist, Collection):
            points += [artist.get_offsets(), *(path.vertices for path in artist.get_paths())]
    yield f"{label}.coordinates", np.vstack(points, dtype=float)


def _attributes_to_read(value):
    if not hasattr(value, "with_outcome"):
        return _ATTRIBUTES
    # A large sample's kernel has millions of links, which its weights sum up.
    weights = _attribute(value, "weights")
    is_small = weights is None or len(weights) <= _MOST_ROWS_FOR_MATCHES
    return [*_MODEL_ATTRIBUTES, "matches"] if is_small else _MODEL_ATTRIBUTES


def _attribute(value, name):
    """An attribute, called if it is a method; None if it is absent or does not apply."""
    try:
        attribute = getattr(value, name, None)
        return attribute() if callable(attribute) else attribute
    except (te_match.MatchError, NotImplementedError):
        return None


if __name__ == "__main__":
    if not Path(te_match.__file__).resolve().is_relative_to(Path.cwd().resolve()):
        sys.exit(f"te_match was imported from {te_match.__file__}, and not from {Path.cwd()}.")
    for program, path in json.loads(Path(sys.argv[1]).read_text(encoding="utf-8")):
        # Renamed once whole, so that an interrupted run leaves no broken record in the cache.
        unfinished = Path(f"{path}.unfinished")
        unfinished.write_bytes(pickle.dumps(run(program)))
        unfinished.replace(path)
