"""Combine results: `joint` adds labels, and `pool` adds imputations."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any, TypeVar

import pandas as pd

from te_match.common.checks import label_text
from te_match.common.statements import raise_warnings
from te_match.exceptions import NotApplicableError, OptionError
from te_match.report.design_summary import quantity_name
from te_match.results.call import Argument, Steps, joined_steps, with_data_as
from te_match.results.effects import Effects
from te_match.results.fits import Fits, FitSet, MethodFor
from te_match.results.imputed_frames import frame_notes
from te_match.results.internals import all_studies_of, fits_of, pooled_from, pooling_facts_of
from te_match.results.joining import require_joinable
from te_match.results.result import Result
from te_match.results.study import Fit
from te_match.results.views import DesignViews

Pooled = TypeVar("Pooled", bound=DesignViews[Any])


def joint(results: Mapping[Any, Result[Any]]) -> Effects:
    """The joint covariance of several results from one frame, like Stata's ``suest``.

    The results may be for different outcomes, designs or estimands, and for different parts of
    the frame. Each keeps its own standard errors. Pooled results are joined within each
    imputation, so all must be pooled over the same frames in the same order.

    Parameters
    ----------
    results : dict
        ``{label: result}``, each fitted by "sandwich", "ai" or "wild", and all with the same
        clusters. A result with several estimates gives a row for each, labelled as in
        ``"men[0.5]"``. If all were fitted by "permutation-t", they keep their own tests and have no
        covariance.

    Returns
    -------
    Effects
        With tests of any restriction, simultaneous intervals, a table and a forest plot.

    Raises
    ------
    DataError
        If rows with the same index label differ between the results' data.
    NotApplicableError
        If the results differ in their clusters, target, alternative or number of imputations.

    Examples
    --------
    >>> import te_match
    >>> from causaldata import nhefs_complete
    >>> data = nhefs_complete.load_pandas().data
    >>> formula = "~ qsmk | sex + age + wt71"
    >>> design = te_match.MatchATET.from_formula(formula, data, preset="recommended")
    >>> both = te_match.joint({y: design.with_outcome(y).fit() for y in ("wt82_71", "death")})
    >>> bool(both.wald_test("wt82_71 = 0, death = 0").pvalue < 0.001)
    True
    """
    if not isinstance(results, Mapping) or not results:
        raise OptionError("joint takes a dict of results by label, such as {'cost': cost_results}.")
    for label, res in results.items():
        if not isinstance(res, Result):
            raise OptionError(
                f"joint takes the results of fit(), but {label!r} is a {type(res).__name__}."
            )
    fits = side_by_side(results)
    for imputation in fits.imputations:
        require_joinable(dict(zip(imputation.index, imputation.fits, strict=True)))
    fits.distribution  # noqa: B018 (frames that do not belong together are refused at once)
    return Effects(fits.imputations)


def side_by_side(results: Mapping[Any, Result[Any]]) -> FitSet:
    """The estimates of all these labelled results as one set, joined within each imputation.

    Unlike `joint`, this neither checks that the estimates have a joint covariance nor computes it.
    Both happen when the covariance is first asked for. Results with different numbers of
    imputations are refused.
    """
    sizes = {label: res.n_imputations for label, res in results.items()}
    if len(set(sizes.values())) > 1:
        raise NotApplicableError(
            f"These results cannot be joined, since their numbers of imputations differ: {sizes}. "
            "Fit each in the same imputed frames, and pool each."
        )
    by_label = [fits_of(res).imputations for res in results.values()]
    imputations = (
        dict(zip(results, in_one_frame, strict=True))
        for in_one_frame in zip(*by_label, strict=True)
    )
    return FitSet(tuple(map(_joined, imputations)))


def _joined(blocks: Mapping[Any, Fits]) -> Fits:
    """The fits of several results in one imputation, as one set.

    ``blocks`` has each result's fits by the user's label for it. The set remembers these blocks, so
    that each result keeps its own covariance, and so that the whole can be repeated by another
    method of inference.
    """
    fits = _by_joint_label(blocks)
    quantity = _common_quantity(list(blocks.values()))
    return Fits(
        fits=tuple(fits.values()),
        index=pd.Index(list(fits), tupleize_cols=False),
        title=f"{quantity}, estimated jointly",
        quantity=quantity,
        steps=_joint_call(blocks),
        remarks=tuple(dict.fromkeys(note for block in blocks.values() for note in block.remarks)),
        blocks=tuple(blocks.values()),
        repeat=partial(_joined_by_method, blocks),
    )


def _by_joint_label(blocks: Mapping[Any, Fits]) -> dict[Any, Fit]:
    """Each fit by its result's label or, if that result has several, as in "men[0.5]"."""
    fits: dict[Any, Fit] = {}
    for label, block in blocks.items():
        for row_label, fit in zip(block.index, block.fits, strict=True):
            name = label if len(block.fits) == 1 else f"{label}[{label_text(row_label)}]"
            if name in fits:
                raise OptionError(f"Two estimates would have the label {name!r}. Rename one.")
            fits[name] = fit
    return fits


def _common_quantity(blocks: Sequence[Fits]) -> str:
    """The words for what several results estimate, such as "ATET and ATE on wage".

    They serve as a joint result's title and a plot's axis label. If all the results, or ``blocks``,
    have the same words, those are kept. Otherwise the words list the estimands, and name the
    outcome if there is only one.
    """
    quantities = {block.quantity for block in blocks}
    if len(quantities) == 1:
        return quantities.pop()
    estimates = [fit.estimate for block in blocks for fit in block.fits]
    estimands = [estimate.spec.estimand for estimate in estimates]
    outcomes = {estimate.outcome.name for estimate in estimates}
    return quantity_name(estimands, outcomes.pop() if len(outcomes) == 1 else None)


def _joint_call(blocks: Mapping[Any, Fits]) -> Steps:
    """The statements that repeat these labelled results and join them, for ``describe()``.

    The code calls the longest of the results' frames ``data``. A frame that has other rows, or a
    column that the longest lacks, is printed as ``...`` for the reader to supply. Each such frame
    gets its own placeholder object, so that models of two different frames are not taken for one
    model.
    """
    longest = max((fit.study.frame for block in blocks.values() for fit in block.fits), key=len)
    placeholders: dict[int, Argument] = {}
    steps_by_label = {}
    for label, block in blocks.items():
        frame = block.fits[0].study.frame
        steps = block.steps
        if not _can_stand_for(longest, frame):
            placeholder = placeholders.setdefault(id(frame), Argument.of(None, ...))
            steps = with_data_as(steps, placeholder)
        steps_by_label[label] = steps
    return joined_steps(steps_by_label)


def _joined_by_method(blocks: Mapping[Any, Fits], method_for: MethodFor) -> Fits:
    """The joined fits, with each result repeated by the method that ``method_for`` gives it."""
    return _joined({label: fits.by_method(method_for) for label, fits in blocks.items()})


def _can_stand_for(whole: pd.DataFrame, frame: pd.DataFrame) -> bool:
    """Whether ``whole`` has the same row labels as ``frame``, and all of its columns."""
    return bool(frame.index.equals(whole.index) and frame.columns.isin(whole.columns).all())


def pool(results: Iterable[Pooled]) -> Pooled:
    """Rubin's rules for the same analysis of each of several imputed frames.

    Match within each frame, and pool the models or any of their results. An estimate is the mean
    of the frames' estimates. Its variance adds that between the frames to their own, with the
    degrees of freedom of Barnard and Rubin.

    Parameters
    ----------
    results : list
        Two or more designs, models or results of one kind.

    Returns
    -------
    design, model or result
        Of the same kind, and everything that is asked of it is pooled too. Only what belongs to
        one frame, such as the matches, is refused. A result also has ``frac_miss_info`` and
        ``df``, and ``results`` holds each frame's own.

    Raises
    ------
    NotApplicableError
        If the results differ in their estimand, outcome, labels, null or target, or if their
        method gives no standard error.

    Warns
    -----
    AssumptionWarning
        If the frames differ in length or are all the same, if one of them is the incomplete
        frame, or if the models differ in their covariates or options.

    References
    ----------
    Barnard and Rubin (1999), "Small-sample degrees of freedom with multiple imputation",
    Biometrika 86.

    Examples
    --------
    >>> import te_match
    >>> from causaldata import nhefs_complete
    >>> from statsmodels.imputation.mice import MICEData
    >>> columns = ["wt82_71", "qsmk", "age", "wt71", "cholesterol"]
    >>> imputer = MICEData(nhefs_complete.load_pandas().data[columns].astype(float))
    >>> imputed = [imputer.next_sample().copy() for _ in range(5)]
    >>> formula = "wt82_71 ~ qsmk | age + wt71 + cholesterol"
    >>> model = te_match.pool(
    ...     te_match.MatchATET.from_formula(formula, frame, bias_adjust=True) for frame in imputed
    ... )
    >>> res = model.fit()
    >>> res.n_imputations, bool(res.pvalues["ATET"] < 0.001)
    (5, True)
    """
    members = _checked_members(results)
    _require_alike([{"their kind": type(member).__name__} for member in members])
    _require_alike([pooling_facts_of(member) for member in members])
    pooled = pooled_from(members)
    raise_warnings(frame_notes(all_studies_of(pooled)))
    return pooled


def _checked_members(results: Iterable[Pooled]) -> list[Pooled]:
    """The argument of `pool` as a list, if it has two or more unpooled models or results."""
    if isinstance(results, Mapping | str) or not isinstance(results, Iterable):
        raise OptionError(
            f"pool takes a list of results, one for each imputed frame; got a "
            f"{type(results).__name__}."
        )
    members = list(results)
    for number, member in enumerate(members, 1):
        if not isinstance(member, DesignViews):
            raise OptionError(
                f"pool takes te_match's designs, models or results, but number {number} is a "
                f"{type(member).__name__}."
            )
        if member.n_imputations > 1:
            raise OptionError(f"Result {number} is already pooled. Pool all the fits at once.")
    if len(members) < 2:
        raise OptionError(
            f"pool needs the results of two or more imputed frames; got {len(members)}. One "
            "imputation cannot show how uncertain the imputed values are."
        )
    return members


def _require_alike(facts: Sequence[dict[str, Any]]) -> None:
    """Refuse to pool results unless each has the same ``facts`` as the first.

    Each result has a dict, whose keys complete the words "they differ in".
    """
    for number, of_member in enumerate(facts, 1):
        for name, value in of_member.items():
            if value != facts[0][name]:
                raise NotApplicableError(
                    f"Results 1 and {number} cannot be pooled, since they differ in {name}: "
                    f"{facts[0][name]!r:.200} and {value!r:.200}. pool takes the same analysis of "
                    "each imputed frame. To compare different analyses, use te_match.joint."
                )
