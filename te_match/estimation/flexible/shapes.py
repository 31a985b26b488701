"""Say which terms a flexible fit bent, crossed or cut."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from te_match.common.arrays import Floats
from te_match.estimation.flexible.basis import Basis, Curve, Group, Jump, Products, Slopes, Steps
from te_match.estimation.flexible.constants import CLEAR_SHAPE, MAIN_TERM
from te_match.estimation.regression import Shapes, Smoother

_BENT, _CROSSED, _CUT, _BY_STRATUM, _BY_ARM = range(5)


def shapes_of(basis: Basis, smoother: Smoother, gram: Floats, noise: float) -> Shapes:
    """Columns that make the same shape in the same terms can stand in for each other.

    So they are judged together, by what the fit would lose without them.
    """
    columns = defaultdict(list)
    labels = (label for group in basis.groups for label in _labels(basis, group))
    for column, label in enumerate(labels, basis.n_linear):
        if smoother.inverse[column, column] > 0:
            columns[label].append(column)
    shares = np.einsum("ij,ji->i", smoother.inverse, gram[:-1, :-1])
    found: dict[int, list[tuple[int, ...]]] = defaultdict(list)
    for (kind, terms), own in sorted(columns.items()):
        slopes = smoother.coefficients[own]
        loss = slopes @ np.linalg.solve(smoother.inverse[np.ix_(own, own)], slopes)
        if loss > (CLEAR_SHAPE + shares[own].sum()) * noise:
            found[kind].append(terms)
    bent, cut = (tuple(sorted(set().union(*found[kind]))) for kind in (_BENT, _CUT))
    return Shapes(bent, tuple(found[_CROSSED]), cut, bool(found[_BY_STRATUM]))


def _labels(basis: Basis, group: Group) -> Iterator[tuple[int, tuple[int, ...]]]:
    """For each of the group's columns, the kind of shape and the terms that it involves."""

    def terms(*numbers: int) -> tuple[int, ...]:
        return tuple(sorted({term for number in numbers for term in _terms_in(basis, number)}))

    if isinstance(group, Products):
        yield from ((_CROSSED, terms(*numbers)) for numbers in group.sets)
        return
    if isinstance(group, Jump):
        label = _CUT, terms(*(cut.axis for cut in group.cuts))
    elif isinstance(group, Steps) and group.times is not None:
        label = _CROSSED, terms(group.axis, group.times)
    elif isinstance(group, Curve | Steps):
        label = _BENT, terms(group.axis)
    else:
        label = _BY_STRATUM if isinstance(group, Slopes) else _BY_ARM, ()
    yield from [label] * group.width


def _terms_in(basis: Basis, number: int) -> list[int]:
    """The columns behind an axis, a magnitude or an index."""
    size = len(basis.axes)
    if number < 2 * size:
        return [int(basis.axes[number % size].column)]
    squares = (basis.indexes[number - 2 * size] ** 2).reshape(2, size).sum(axis=0)
    return [int(basis.axes[n].column) for n in np.flatnonzero(squares >= MAIN_TERM * squares.max())]
