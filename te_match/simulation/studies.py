"""The Monte Carlo runner."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from te_match.common.checks import check_flag, check_number
from te_match.common.parallel import Seed
from te_match.estimation.estimate import Estimate
from te_match.exceptions import OptionError
from te_match.inference.base import Method
from te_match.inference.registry import Methods, build_methods
from te_match.inference.trials import DrawnTrial, Trial, run_trials, summarise_runs
from te_match.results.internals import estimate_of
from te_match.simulation.designs import Design
from te_match.simulation.random_designs import RandomDesign


def monte_carlo(
    design: Design | RandomDesign,
    model: Callable[..., Any],
    methods: Methods = "ai",
    n_simulations: int = 1000,
    *,
    model_options: Mapping[str, Any] | None = None,
    alpha: float = 0.05,
    shift: float | None = None,
    by_run: bool = False,
    rng: Seed = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Fit a model to many samples from a design, and report how each method fared.

    Parameters
    ----------
    design : Design
        Such as `FermanDesign`, or any object with ``formula``, ``sample`` and ``true_effect``.
        Or a family such as `RandomDesign`, whose ``draw(rng)`` gives such a design for each run.
    model : class or callable
        ``MatchATET``, ``MatchATE`` or ``MatchATC``, or a function from a frame to a model.
    methods : "all", list or dict
        As for `MatchResults.compare`; ``options`` go to the methods that have them.
    model_options : dict, optional
        Passed to the model, such as ``{"n_neighbors": 4}``.
    alpha : float
        The level of the tests and intervals.
    shift : float, optional
        Also report the power against an effect that exceeds the null by this much.
    by_run : bool
        Return a row for each run and method instead of the summary.
    rng, n_jobs, progress
        Runs go through joblib, and the numbers do not depend on its back end or workers.

    Returns
    -------
    DataFrame
        By method: ``bias``, ``mse``, ``mean_variance``, ``rejection_rate`` (of the method's
        ``null``), ``coverage`` and ``interval_length``, each with a ``_mc_error``; and
        ``n_runs``, ``n_failed`` and the commonest ``failure``; then ``warning_rate``, and
        ``silent_miss_rate`` for the intervals that miss the truth with no warning.

    Examples
    --------
    Use 1,000 runs or more in practice.

    >>> from te_match import MatchATET
    >>> from te_match.simulation import FermanDesign, monte_carlo
    >>> design = FermanDesign(n_treated=50, n_controls=500)
    >>> table = monte_carlo(design, MatchATET, ["ai", "sandwich"], n_simulations=10, rng=0)
    >>> table["interval_length"].round(1).to_dict()
    {'ai': 1.0, 'sandwich': 1.0}
    """
    is_family = not _is_design(design) and hasattr(design, "draw")
    if not is_family:
        _check_design(design)
    if not callable(model):
        raise OptionError("model must be a class such as MatchATET, or a function of a frame.")
    check_flag("by_run", by_run)
    if shift is not None:
        check_number("shift", shift)
    methods_by_label = build_methods(methods, options)
    trial_on = partial(_trial_on, model, dict(model_options or {}), methods_by_label, alpha, shift)
    if is_family:
        trial: Trial | DrawnTrial = DrawnTrial(
            partial(_trial_on_drawn_design, design, trial_on), methods_by_label, alpha
        )
    else:
        trial = trial_on(design)
    runs = run_trials(trial, n_simulations, rng, n_jobs, progress)
    if not by_run:
        return summarise_runs(runs, alpha, with_power=shift is not None)
    return runs.drop(columns="pvalue_at_shift") if shift is None else runs


def _is_design(design: Any) -> bool:
    return all(hasattr(design, member) for member in ("formula", "sample", "true_effect"))


def _check_design(design: Any) -> None:
    if not _is_design(design):
        raise OptionError(
            "design needs formula, sample(rng) and true_effect(estimand), or a draw(rng) that "
            "gives such a design."
        )


def _trial_on(
    model: Any,
    model_options: dict[str, Any],
    methods: Mapping[str, Method],
    alpha: float,
    shift: float | None,
    design: Any,
) -> Trial:
    """The simulation run that samples from ``design``, fits ``model`` and applies the ``methods``.

    ``alpha`` is the significance level. If ``shift`` is given, each run also tests a null
    hypothesis that lies that far from the true effect, to measure power. The design comes last so
    that the other arguments can be fixed while designs are drawn at random.
    """
    _check_design(design)
    make_estimate = partial(_estimate_on_sample, design, model, model_options)
    return Trial(make_estimate, methods, design.true_effect, alpha, shift)


def _trial_on_drawn_design(
    family: Any, trial_on: Callable[[Any], Trial], rng: np.random.Generator
) -> Trial:
    return trial_on(family.draw(rng))


def _estimate_on_sample(
    design: Design, model: Any, model_options: dict[str, Any], rng: np.random.Generator
) -> Estimate:
    """The estimate on one sample from the design. ``model`` is a class or a function of a frame."""
    data = design.sample(rng)
    if isinstance(model, type) and hasattr(model, "from_formula"):
        model = partial(model.from_formula, design.formula, eval_env=-1)
    return estimate_of(model(data, **model_options))
