"""Walsh, Jentsch and Hossain's Figures 1 and 2."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from docs.replication.studies import RATIOS

_FIGURES = {
    "efron": ("walsh-1.png", "Efron bootstrap"),
    "m-out-of-n 0.6": ("walsh-2.png", "M-out-of-N bootstrap, gamma = 0.6"),
}


def save_histograms(variances: pd.DataFrame, folder: Path) -> None:
    for method, (name, title) in _FIGURES.items():
        figure = Figure(figsize=(8, 4.8), layout="constrained")
        # The paper leaves out the two extreme ratios.
        for column, ax in enumerate(figure.subplots(2, 3).flat, start=2):
            ratio, both = RATIOS[column - 1], variances[variances["column"] == str(column)]
            own = both.loc[both["row"] == method, "value"]
            # Both figures share their bins, so that the spreads compare.
            edges = np.histogram_bin_edges(both["value"], 40).tolist()
            ax.hist(own, edges, density=True, color="#0b5394", alpha=0.5)
            ax.axvline(1 + 1.5 * ratio, color="black", label="Limiting variance")
            ax.axvline(own.mean(), color="#d55e00", linestyle="--", label="Mean estimate")
            ax.set(title=f"N1/N0 = {ratio:.3g}", yticks=[])
            ax.spines[["top", "right", "left"]].set_visible(False)
        figure.suptitle(f"{title}: N1 times the estimated variance")
        figure.legend(
            *ax.get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False
        )
        figure.savefig(folder / name, dpi=110)
