"""Run the simulations, and write their tables and figures into the manual's pages."""

import argparse
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import joblib
import pandas as pd

from docs.replication.arms import arms
from docs.replication.cohorts import few_clusters, rates, surveys
from docs.replication.coverage import other_models, recommended, variants
from docs.replication.crossed import crossed, joint_coverage
from docs.replication.departures import departures
from docs.replication.followups import followups
from docs.replication.other_designs import other_designs
from docs.replication.outcomes import outcomes
from docs.replication.page import update_pages
from docs.replication.panels import panels
from docs.replication.permutations import permutations
from docs.replication.studies import CELL_FIELDS, Runner, de_luna, ferman, methods, walsh
from docs.replication.subgroups import subgroup_statistics, subgroups
from docs.replication.treatment_dates import treatment_dates
from docs.replication.yardsticks import acic, neighbours, random_designs, tails, zones

STUDIES = {
    "walsh": walsh,
    "ferman": ferman,
    "departures": departures,
    "de-luna": de_luna,
    "methods": methods,
    "permutations": permutations,
    "random": random_designs,
    "neighbours": neighbours,
    "zones": zones,
    "tails": tails,
    "recommended": recommended,
    "other-models": other_models,
    "variants": variants,
    "followups": followups,
    "subgroups": subgroups,
    "subgroup-statistics": subgroup_statistics,
    "rates": rates,
    "surveys": surveys,
    "few-clusters": few_clusters,
    "crossed": crossed,
    "joint": joint_coverage,
    "outcomes": outcomes,
    "other-designs": other_designs,
    "panels": panels,
    "arms": arms,
    "treatment-dates": treatment_dates,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m docs.replication", description=__doc__)
    parser.add_argument(
        "--runs", type=int, default=2000, help="runs for each cell; the papers use 10000"
    )
    parser.add_argument(
        "--studies",
        nargs="*",
        choices=STUDIES,
        help="by default all, or none with --acic; the others' saved cells are reused",
    )
    parser.add_argument("--acic", type=Path, help="score the ACIC 2016 data in this folder too")
    parser.add_argument("--jobs", type=int, default=-1, help="worker processes; -1 is every core")
    parser.add_argument("--scheduler", help="the address of a Dask scheduler to run on")
    parser.add_argument(
        "--cells",
        type=Path,
        default=Path("build/replication"),
        help="where each study's cells are saved",
    )
    arguments = parser.parse_args()

    studies, chosen = dict(STUDIES), arguments.studies or ([] if arguments.acic else list(STUDIES))
    if arguments.acic:
        studies["acic"], chosen = partial(acic, folder=arguments.acic), [*chosen, "acic"]

    arguments.cells.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        if arguments.scheduler:
            from distributed import Client

            stack.enter_context(Client(arguments.scheduler))
            stack.enter_context(joblib.parallel_config(backend="dask"))
        for name in chosen:
            cells = studies[name](Runner(arguments.runs, arguments.jobs))
            frame = pd.DataFrame(cells, columns=CELL_FIELDS).assign(runs=arguments.runs)
            frame.to_csv(arguments.cells / f"{name}.csv", index=False)

    saved = [path for name in studies if (path := arguments.cells / f"{name}.csv").exists()]
    if not saved:
        parser.error(f"there are no saved cells in {arguments.cells}; name a study to run")
    labels = {"panel": str, "row": str, "column": str}
    cells = pd.concat(pd.read_csv(path, dtype=labels) for path in saved)
    update_pages(Path(__file__).parents[1].rglob("*.md"), cells.fillna({"panel": ""}))


if __name__ == "__main__":
    main()
