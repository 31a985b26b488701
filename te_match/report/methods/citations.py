"""The sources that a methods paragraph may cite, and the record of those that it does."""

from typing import Any

from te_match.report.variable_labels import Labels

# Each key is the text of a citation, without its brackets.
SOURCES = {
    "Aalen and Johansen 1978": (
        "Aalen, O. O. and Johansen, S. (1978). An empirical transition matrix for non-homogeneous "
        "Markov chains based on censored observations. Scandinavian Journal of Statistics 5, "
        "141-150."
    ),
    "Abadie 2005": (
        "Abadie, A. (2005). Semiparametric difference-in-differences estimators. Review of "
        "Economic Studies 72, 1-19."
    ),
    "Abadie and Imbens 2006": (
        "Abadie, A. and Imbens, G. W. (2006). Large sample properties of matching estimators for "
        "average treatment effects. Econometrica 74, 235-267."
    ),
    "Abadie and Imbens 2008": (
        "Abadie, A. and Imbens, G. W. (2008). On the failure of the bootstrap for matching "
        "estimators. Econometrica 76, 1537-1557."
    ),
    "Abadie and Imbens 2011": (
        "Abadie, A. and Imbens, G. W. (2011). Bias-corrected matching estimators for average "
        "treatment effects. Journal of Business and Economic Statistics 29, 1-11."
    ),
    "Abadie and Imbens 2016": (
        "Abadie, A. and Imbens, G. W. (2016). Matching on the estimated propensity score. "
        "Econometrica 84, 781-807."
    ),
    "Andersen and Perme 2010": (
        "Andersen, P. K. and Perme, M. P. (2010). Pseudo-observations in survival analysis. "
        "Statistical Methods in Medical Research 19, 71-99."
    ),
    "Armstrong and Kolesár 2021": (
        "Armstrong, T. B. and Kolesár, M. (2021). Finite-sample optimal estimation and inference "
        "on average treatment effects under unconfoundedness. Econometrica 89, 1141-1177."
    ),
    "Barnard and Rubin 1999": (
        "Barnard, J. and Rubin, D. B. (1999). Small-sample degrees of freedom with multiple "
        "imputation. Biometrika 86, 948-955."
    ),
    "Callaway and Sant'Anna 2021": (
        "Callaway, B. and Sant'Anna, P. H. C. (2021). Difference-in-differences with multiple "
        "time periods. Journal of Econometrics 225, 200-230."
    ),
    "Chung and Romano 2013": (
        "Chung, E. and Romano, J. P. (2013). Exact and asymptotically robust permutation tests. "
        "Annals of Statistics 41, 484-507."
    ),
    "Cox 1972": (
        "Cox, D. R. (1972). Regression models and life-tables. Journal of the Royal Statistical "
        "Society B 34, 187-220."
    ),
    "de Luna, Johansson and Sjöstedt-de Luna 2010": (
        "de Luna, X., Johansson, P. and Sjöstedt-de Luna, S. (2010). Bootstrap inference for "
        "K-nearest neighbour matching estimators. Working paper."
    ),
    "Diamond and Sekhon 2013": (
        "Diamond, A. and Sekhon, J. S. (2013). Genetic matching for estimating causal effects: a "
        "general multivariate matching method for achieving balance in observational studies. "
        "Review of Economics and Statistics 95, 932-945."
    ),
    "Ferman 2021": (
        "Ferman, B. (2021). Matching estimators with few treated and many control observations. "
        "Journal of Econometrics 225, 295-307."
    ),
    "Lu 2005": (
        "Lu, B. (2005). Propensity score matching with time-dependent covariates. Biometrics 61, "
        "721-728."
    ),
    "Hansen 2008": (
        "Hansen, B. B. (2008). The prognostic analogue of the propensity score. Biometrika 95, "
        "481-488."
    ),
    "Heckman, Ichimura and Todd 1998": (
        "Heckman, J. J., Ichimura, H. and Todd, P. (1998). Matching as an econometric evaluation "
        "estimator. Review of Economic Studies 65, 261-294."
    ),
    "Huynh and Feldt 1976": (
        "Huynh, H. and Feldt, L. S. (1976). Estimation of the Box correction for degrees of "
        "freedom from sample data in randomized block and split-plot designs. Journal of "
        "Educational Statistics 1, 69-82."
    ),
    "Iacus, King and Porro 2012": (
        "Iacus, S. M., King, G. and Porro, G. (2012). Causal inference without balance checking: "
        "coarsened exact matching. Political Analysis 20, 1-24."
    ),
    "Imai, Kim and Wang 2023": (
        "Imai, K., Kim, I. S. and Wang, E. H. (2023). Matching methods for causal inference with "
        "time-series cross-sectional data. American Journal of Political Science 67, 587-605."
    ),
    "Kaplan and Meier 1958": (
        "Kaplan, E. L. and Meier, P. (1958). Nonparametric estimation from incomplete "
        "observations. Journal of the American Statistical Association 53, 457-481."
    ),
    "Otsu and Rai 2017": (
        "Otsu, T. and Rai, Y. (2017). Bootstrap inference of matching estimators for average "
        "treatment effects. Journal of the American Statistical Association 112, 1720-1732."
    ),
    "Rosenbaum 1991": (
        "Rosenbaum, P. R. (1991). A characterization of optimal designs for observational "
        "studies. Journal of the Royal Statistical Society B 53, 597-610."
    ),
    "Rosenbaum and Rubin 1983": (
        "Rosenbaum, P. R. and Rubin, D. B. (1983). The central role of the propensity score in "
        "observational studies for causal effects. Biometrika 70, 41-55."
    ),
    "Rothe 2017": (
        "Rothe, C. (2017). Robust confidence intervals for average treatment effects under "
        "limited overlap. Econometrica 85, 645-660."
    ),
    "Yang, Imbens, Cui, Faries and Kadziola 2016": (
        "Yang, S., Imbens, G. W., Cui, Z., Faries, D. E. and Kadziola, Z. (2016). Propensity score "
        "matching and subclassification in observational studies with multi-level treatments. "
        "Biometrics 72, 1055-1065."
    ),
    "Walsh, Jentsch and Hossain 2021": (
        "Walsh, C., Jentsch, C. and Hossain, S. T. (2021). Nearest neighbor matching: does the "
        "M-out-of-N bootstrap work when the naive bootstrap fails? SFB 823 Discussion Paper "
        "5/2021."
    ),
}


class Manuscript(Labels):
    """The user's labels for a methods paragraph, and the sources that it has cited so far."""

    def __init__(self, labels: Any = None) -> None:
        super().__init__(labels)
        self._cited: set[str] = set()

    def cite(self, *keys: str) -> str:
        """A citation in brackets, as in "(Abadie 2005; Hansen 2008)"."""
        self._cited.update(keys)
        return f"({'; '.join(keys)})"

    def cite_in_text(self, key: str) -> str:
        """A citation that is part of the sentence, as in "Abadie (2005)"."""
        self._cited.add(key)
        authors, _, year = key.rpartition(" ")
        return f"{authors} ({year})"

    @property
    def references(self) -> list[str]:
        """The full entries of the sources that were cited, in alphabetical order."""
        return sorted((SOURCES[key] for key in self._cited), key=str.casefold)
