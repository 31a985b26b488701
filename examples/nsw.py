"""The effect of the NSW job-training programme on 1978 earnings, with the CPS as controls.

The data are LaLonde's (1986), in Dehejia and Wahba's (1999) sample, from the package causaldata.
"""

import pandas as pd
from causaldata import cps_mixtape, nsw_mixtape

from te_match import MatchATET

COVARIATES = ["age", "educ", "black", "hisp", "marr", "nodegree", "re74", "re75"]


def nsw_experiment() -> pd.DataFrame:
    return nsw_mixtape.load_pandas().data


def nsw_with_cps() -> pd.DataFrame:
    treated = nsw_experiment().query("treat == 1")
    return pd.concat([treated, cps_mixtape.load_pandas().data], ignore_index=True)


if __name__ == "__main__":
    formula = "re78 ~ treat | " + " + ".join(COVARIATES)
    model = MatchATET.from_formula(formula, nsw_with_cps(), n_neighbors=4, bias_adjust=True)
    print(model.fit().summary(inference="all", rng=0))
    means = nsw_experiment().groupby("treat")["re78"].mean()
    print(f"\nThe randomised experiment found {means[1] - means[0]:,.0f} dollars.")
