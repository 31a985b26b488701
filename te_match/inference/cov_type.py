"""statsmodels' ``cov_type`` and ``cov_kwds``, as one of our methods of inference."""

from collections.abc import Mapping
from typing import Any

from te_match.exceptions import OptionError
from te_match.inference.base import Method

_ROBUST = "fit('sandwich') and fit('ai') are both robust to heteroskedasticity"
_OVER_TIME = "for shocks that last within a unit, use fit('sandwich', cluster=...) with that unit"
# What answers to each of statsmodels' other types, by its name in lower case.
_ANSWERS = {
    **dict.fromkeys(["hc0", "hc1", "hc2", "hc3", "robust"], _ROBUST),
    **dict.fromkeys(["nonrobust", "fixed scale"], "use fit('ai', homoskedastic=True)"),
    **dict.fromkeys(["hac", "hac-panel", "hac-groupsum"], _OVER_TIME),
}


def without_cov_type(
    inference: str | Method | None, options: Mapping[str, Any]
) -> tuple[str | Method | None, dict[str, Any]]:
    """The method and options of a call of ``fit``, with statsmodels' ``cov_type`` translated.

    ``cov_type="cluster"`` with ``cov_kwds={"groups": g}`` becomes "sandwich" with ``cluster=g``. A
    call with neither keyword is returned as it is. Any other use of them raises OptionError, which
    says what to write instead.
    """
    other_options = {
        name: options[name] for name in options if name not in ("cov_type", "cov_kwds")
    }
    if len(other_options) == len(options):
        return inference, other_options
    cov_type = options.get("cov_type")
    keywords = options.get("cov_kwds") or {}
    if cov_type is None:
        raise OptionError("cov_kwds would be ignored without cov_type='cluster'.")
    if str(cov_type).lower() != "cluster":
        answer = _ANSWERS.get(str(cov_type).lower(), "name a method, as in fit('sandwich')")
        raise OptionError(
            f"cov_type={cov_type!r} is for a regression's covariance, and matching takes only "
            f"'cluster'. Instead, {answer}."
        )
    if inference not in (None, "sandwich") or "cluster" in other_options:
        raise OptionError(
            "cov_type='cluster' stands for fit('sandwich', cluster=groups), so give only one of "
            "the two."
        )
    if not isinstance(keywords, Mapping) or keywords.get("groups") is None:
        raise OptionError("cov_type='cluster' needs the clusters, as cov_kwds={'groups': ...}.")
    if unknown := [name for name in keywords if name != "groups"]:
        raise OptionError(
            f"cov_kwds takes only 'groups'; got {unknown[0]!r}. The sandwich always corrects for "
            "small samples, and uses Student's t."
        )
    return "sandwich", other_options | {"cluster": keywords["groups"]}
