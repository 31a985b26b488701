"""The NSW job-training programme, with the CPS as controls: one design, two outcomes.

The data are LaLonde's (1986), in Dehejia and Wahba's (1999) sample, from the package causaldata.
"""

import pandas as pd
from causaldata import cps_mixtape, nsw_mixtape

from te_match import MatchATET, joint, table

COVARIATES = ["age", "educ", "black", "hisp", "marr", "nodegree", "re74", "re75"]


def nsw_experiment() -> pd.DataFrame:
    return nsw_mixtape.load_pandas().data


def nsw_with_cps() -> pd.DataFrame:
    treated = nsw_experiment().query("treat == 1")
    return pd.concat([treated, cps_mixtape.load_pandas().data], ignore_index=True)


if __name__ == "__main__":
    formula = "~ treat | " + " + ".join(COVARIATES)
    design = MatchATET.from_formula(formula, nsw_with_cps(), preset="recommended")
    print(design.summary(), end="\n\n")

    earnings = design.with_outcome("re78").fit("auto")
    print(earnings.summary(inference=["sandwich", "ai", "wild", "permutation"], rng=0), end="\n\n")

    employment = design.with_outcome("I(re78 > 0)").fit("auto")
    print(table({"Matching": joint({"Earnings": earnings, "Employed": employment})}), end="\n\n")
    print(employment.contrasts().loc[["treated", "control", "ratio"]].round(3))

    trial = nsw_experiment().assign(employed=lambda data: data["re78"] > 0)
    effects = trial.groupby("treat")[["re78", "employed"]].mean().diff().loc[1]
    print(
        f"\nThe randomised experiment found {effects['re78']:,.0f} dollars, "
        f"and {effects['employed']:.3f} for having any earnings."
    )
