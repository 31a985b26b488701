"""How much memory a model's options call for, told before the data are read."""

from collections.abc import Mapping
from typing import Any

from te_match.common.arrays import Floats
from te_match.data.capacity import PLAIN_COPIES, USUAL_COPIES
from te_match.data.sample import MAX_REPEATED_ROWS


def working_copies(options: Mapping[str, Any], counts: Floats | None) -> float:
    """The copies of the design that a model with these options holds at its peak."""
    metric, caliper = options["metric"], options["caliper"]
    fits_more = (
        (isinstance(metric, str) and metric in ("propensity", "prognostic", "pooled-mahalanobis"))
        or (isinstance(caliper, Mapping) and "propensity" in caliper)
        or (isinstance(options["coarsen"], Mapping) and "propensity" in options["coarsen"])
        or options["trim"] is not None
        or options["order"] in ("largest", "smallest")
    )
    copies = USUAL_COPIES if fits_more else PLAIN_COPIES
    is_linear = isinstance(options["bias_model"], str) and options["bias_model"] == "linear"
    copies += 2 * (caliper is not None) + (options["bias_adjust"] is not False or not is_linear)
    keeps_ties = options["replace"] is True and options["ties"] in (None, "all")
    if keeps_ties and options["assignment"] != "full":
        return copies
    # Choosing among ties works unit by unit.
    if counts is None or counts.sum() > MAX_REPEATED_ROWS:
        return copies + 2
    return (copies + 2) * float(counts.mean())
