"""Random programs that use only public names, so that they run on any release.

A program is a list of Python statements. It may use `te_match`, numpy as `np`, the functions of
`frames.py`, and scikit-learn's `Ridge`. Some statements are refused, and that is compared too.
"""

import numpy as np

from tests.random_models import random_design, random_model

_ANALYTIC = {
    "ai": [
        {},
        {"conditional": True},
        {"homoskedastic": True},
        {"variance_neighbors": 3},
        {"known_score": True},
    ],
    "sandwich": [{}, {"conditional": True}, {"cluster": "k"}],
    "lipschitz": [{"slopes": 1.0}, {"slopes": {"a": 1, "b": 2}}],
    "rothe": [{}],
}
_RESAMPLING = {
    "wild": [{}, {"multiplier": "webb"}, {"multiplier": "rademacher"}, {"cluster": "k"}],
    "weighted": [{}],
    "bayesian": [{}],
    "wild-component": [{}],
    "wild-treated": [{}],
    "m-out-of-n": [{}, {"gamma": 0.8}],
    "subsampling": [{}, {"center": "estimate"}],
    "efron": [{}],
    "block": [{}, {"interval": "normal"}],
    "block-difference": [{}, {"block_size": 4}],
    "permutation": [{}, {"randomized": True}],
    "permutation-t": [{}, {"cluster": "k"}],
    "sign-change": [{}, {"randomized": True}],
}
_METHODS = _ANALYTIC | _RESAMPLING
_ADJUSTMENTS = [
    {},
    {"bias_adjust": True},
    {"bias_adjust": True, "bias_sample": "all"},
    {"bias_model": "flexible"},
    {"preset": "recommended"},
]
_SAMPLING = [
    {},
    {},
    {},
    {"freq_weights": "w"},
    {"sampling_weights": "s"},
    {"cluster": "k"},
    {"cluster": "k", "survey_strata": "g", "sampling_weights": "s"},
]
_SCORE = {"metric": "propensity"}
_WIDE = "a + b + x1 + x2 + x3 + x4 + x5 + x6"
# Rows, covariates and options that reach the code kept for large samples.
_LARGE = [
    (24_000, "a + b", {"n_neighbors": 2, "bias_adjust": True}),
    (4000, _WIDE, {"n_neighbors": 3}),
    (2500, "a + b + x1", {"replace": False}),
    (12_000, "a + b", _SCORE | {"replace": False, "caliper": 0.2}),
    (4000, "a + b", _SCORE | {"n_neighbors": "all", "kernel": "epanechnikov", "caliper": 0.8}),
    (5000, "a + b + x1", {"replace": False, "assignment": "greedy", "forbid": "h"}),
    (8000, "a + b + x5", {"preset": "recommended"}),
    (3000, "a + b", _SCORE | {"n_neighbors": "all", "kernel": "normal", "caliper": 0.2}),
    (800, "a + b", {"assignment": "full"}),
    (6000, _WIDE, {"preset": "matchit", "n_neighbors": 2}),
]
_MISTAKES = [
    {"n_neighbors": 0},
    {"n_neighbours": 2},
    {"metric": "mahalanobs"},
    {"caliper": -1},
    {"caliper": 1e-9},
    {"exact": "absent"},
    {"exact": "d"},
    {"freq_weights": "s"},
    {"kernel": "normal"},
    {"trim": (0.9, 0.1)},
    {"treated": 2},
    {"n_neighbors": 500},
]
_VIEWS = [
    "summary().as_latex()",
    "summary().as_html()",
    "summary().as_csv()",
    "summary_frame(alpha=0.1)",
    "conf_int(simultaneous=True)",
    "balance_table()",
    "flow()",
    "matched_data()",
    "robustness_value()",
]


def program(seed, number):
    """The statements of one program. The kinds take turns, so that a short run has them all."""
    turn, kind = divmod(number, len(_KINDS))
    writer = _Writer(np.random.default_rng([seed, number]), turn + seed)
    _KINDS[kind](writer)
    return writer.statements


def _arguments(options):
    return "".join(f", {name}={value!r}" for name, value in options.items())


class _Writer:
    """A program being written. `turn` counts the earlier programs of its kind."""

    def __init__(self, rng, turn):
        self.rng = rng
        self.turn = turn
        self.statements = []

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def in_turn(self, choices):
        return choices[self.turn % len(choices)]

    def seed(self):
        return int(self.rng.integers(10**6))

    def add(self, *statements):
        self.statements += statements

    def add_some(self, count, *statements):
        chosen = self.rng.choice(len(statements), count, replace=False)
        self.add(*(statements[index] for index in sorted(chosen)))

    def model(self, formula, options, estimand=None, n=None, tied=None):
        """Add the statements that make `data` and `model`."""
        estimand = estimand or self.pick("ATET", "ATET", "ATE", "ATC")
        share = {"ATET": 0.25, "ATE": 0.5, "ATC": 0.75}[estimand]
        n = n or self.pick(60, 150, 400)
        tied = self.pick(True, False, False) if tied is None else tied
        self.add(
            f"data = cross_section({self.seed()}, {n}, {share}, {tied=})",
            f"model = te_match.Match{estimand}.from_formula({formula!r}, data"
            f"{_arguments(options)})",
        )

    def common_options(self):
        """Options of the sort that most analyses of an outcome accept."""
        matching = self.pick({}, {"n_neighbors": 3}, {"exact": "g"}, _SCORE)
        return matching | self.pick(*_ADJUSTMENTS) | self.pick(*_SAMPLING)

    def fit(self, method):
        options = self.pick(*_METHODS[method])
        options = options | self.pick({}, {}, {}, {"null": 0.5}, {"alternative": "greater"})
        if method in _RESAMPLING:
            options |= {"n_resamples": 49, "rng": self.seed()}
        self.add(f"other = model.fit({method!r}{_arguments(options)})")

    def show(self, name):
        self.add(f"{name}.summary()", f"{name}.describe()", f"{name}.{self.pick(*_VIEWS)}")


def _matching(writer):
    _, estimand, options = writer.pick(random_model, random_design, random_design)(writer.seed())
    writer.model("y ~ d | a + b", options, estimand, n=writer.pick(50, 120, 250))
    writer.add("res = model.fit()")
    writer.add_some(1, "model.summary()", "res.summary()", "res.describe()")
    writer.add_some(1, "model.balance()", "model.balance(terms='c + f', by='g')", "model.flow()")
    writer.fit(writer.pick(*_METHODS))


def _special_matching(writer):
    options = writer.in_turn(
        [
            {"replace": False, "n_neighbors": 2, "min_neighbors": 1, "caliper": 0.7},
            {"metric": "genetic"},
            _SCORE | {"replace": False, "exact": "g"},
            {"assignment": "full", "caliper": 1.0},
            {"preset": "matchit", "caliper": 0.2},
            {"coarsen": True, "n_neighbors": "all"},
            {"replace": False, "forbid": "k", "freq_weights": "w"},
            _SCORE | {"assignment": "full"},
            {"preset": writer.pick("psmatch2", "matching")},
            {"replace": False, "assignment": "greedy", "order": "random"},
        ]
    )
    writer.model("y ~ d | a + b + x5", options, "ATET", n=writer.pick(100, 250))
    writer.add("res = model.fit()", "model.matched_data()", "res.sensitivity([1, 1.5])")
    writer.fit(writer.pick("sandwich", "permutation", "sign-change", "wild-component"))


def _inference(writer):
    options = writer.pick({}, {"n_neighbors": 3}, _SCORE, {"exact": "g"})
    options = options | writer.pick({}, {}, {"bias_adjust": True}, {"freq_weights": "w"})
    writer.model(writer.pick("y ~ d | a", "y ~ d | a + b", "z ~ d | a + b"), options, "ATET")
    for method in list(_METHODS)[writer.turn % 2 :: 2]:
        writer.fit(method)


def _choice_of_method(writer):
    outcome = writer.pick("y", "cost", "z")
    writer.model(f"{outcome} ~ d | a + b", writer.common_options())
    draws = "n_resamples=49, rng=1"
    writer.add(f"res = model.fit('auto', {draws})")
    writer.add_some(
        2,
        f"res.compare({draws})",
        f"res.summary(inference='main', {draws})",
        f"model.fit('bootstrap', {draws})",
        f"model.fit('randomization', {draws})",
    )
    writer.show("res")


def _regression(writer):
    options = writer.in_turn(
        [
            {"preset": "recommended"},
            {"bias_model": "flexible", "n_neighbors": 2},
            {"bias_model": "flexible", "bias_sample": "all"},
            {"bias_adjust": "a * b + c + f"},
        ]
    )
    covariates = writer.pick("a + b", "a + b + f + x5", _WIDE)
    options = options | writer.pick(*_SAMPLING)
    writer.model(f"y ~ d | {covariates}", options, n=writer.pick(150, 500, 1200))
    writer.add("res = model.fit()", "res.summary()")
    writer.add(f"model.with_outcome({writer.pick('z', 'cost')!r}).fit().contrasts()")
    writer.add("model.with_outcome('y', bias_model=Ridge(), bias_sample='all').fit()")


def _further_results(writer):
    writer.model(f"{writer.pick('y', 'z', 'cost')} ~ d | a + b", writer.common_options())
    writer.add("res = model.fit()", "res.contrasts()")
    several = ["res.subgroups('g')", "res.quantiles([0.25, 0.5])", "res.subgroups(['f', 'x5'])"]
    writer.add(f"several = {writer.in_turn(several)}")
    writer.show("several")
    writer.add("rates = model.with_outcome('visits', exposure='t').fit()", "rates.contrasts()")
    writer.add("both = te_match.joint({'first': res, 'rates': rates})", "both.wald_test(np.eye(2))")
    writer.add("te_match.table({'first': res, 'rates': rates}, stars=True)")


def _hidden_bias(writer):
    options = writer.pick({}, {"n_neighbors": 2}, _SCORE) | {"replace": False}
    writer.model(f"{writer.pick('y', 'z')} ~ d | a + b", options, "ATET")
    statistic = writer.pick("mean", "huber")
    writer.add("res = model.fit()", f"res.sensitivity([1, 2], {statistic=})")
    writer.add("res.sensitivity_value()", "res.robustness_value(0.05)", "res.e_value()")
    writer.add("res.placebo(['ai', 'sandwich'], n_simulations=4, rng=0, n_jobs=1)")


def _survival(writer):
    writer.model("~ d | a + b", writer.common_options(), n=writer.pick(150, 400))
    event = writer.in_turn(
        ["'e'", "'status', cause=1", "'e', entry='entry'", "'status', cause=2, entry='entry'"]
    )
    writer.add(f"survival = model.survival('t', {event})", "res = survival.risk(3)")
    writer.add("survival.log_hazard_ratio()", "survival.curves([1, 2, 4])")
    writer.add_some(
        4,
        "survival.at(2, on_curve=True)",
        "survival.restricted_mean(4)",
        "survival.median()",
        "survival.log_hazard_ratio(until=4).subgroups('x5')",
        "survival.at(4, 'wild', n_resamples=49, rng=0)",
        "survival.summary([2, 4])",
        "survival.describe()",
        "res.contrasts()",
    )


def _panel(writer):
    gaps = writer.pick(True, False)
    reversals = writer.pick(True, False, False)
    options = {"leads": writer.pick([0, 1], [-3, -2, 0, 2]), "balanced": writer.turn % 2 == 0}
    options |= writer.pick({}, {"history": 2}, {"anticipation": 1, "leads": [0, 1]})
    options |= writer.pick({}, {"n_neighbors": 3}, _SCORE, {"exact": "g"}, {"caliper": 1.0})
    options |= writer.pick({}, *_ADJUSTMENTS)
    options |= writer.pick({}, {}, {"cluster": "k"}, {"sampling_weights": "s"})
    formula = "y ~ d | " + writer.pick("x", "x + v", "x + lag(y, 2)")
    writer.add(
        f"data = panel({writer.seed()}, {writer.pick(40, 120)}, {gaps=}, {reversals=})",
        f"model = te_match.MatchPanel.from_formula({formula!r}, data, unit='unit', time='period'"
        f"{_arguments(options)})",
        "res = model.fit()",
        "res.average()",
    )
    writer.add_some(2, "res.subgroups('g')", "model.balance_by_lag()", "model.summary()")
    writer.add_some(1, "res.summary()", "res.describe()")


def _cohort(writer):
    options = writer.pick({}, {"n_neighbors": 3}, _SCORE, {"exact": "g"}, {"caliper": 1.0})
    options = options | writer.pick({}, *_ADJUSTMENTS) | writer.pick({}, {"cluster": "k"})
    tied = writer.pick(True, False)
    rule = writer.in_turn(["replace", "censor", "ignore"])
    writer.add(
        f"data = cross_section({writer.seed()}, 400, {tied=}).eval('start = entry.where(d == 1)')",
        "model = te_match.MatchCohort.from_formula('~ d | a + b', data, treated_at='start', "
        f"exit='t'{_arguments(options)})",
        f"survival = model.survival('t', 'e', crossover={rule!r})",
        "res = survival.risk(3)",
        "survival.log_hazard_ratio()",
    )
    writer.add_some(
        2,
        "res.subgroups('g')",
        "model.flow()",
        "model.balance_table()",
        "res.describe()",
        "te_match.outcome_table({'risk': res})",
    )


def _arms(writer):
    options = writer.common_options() | writer.pick({}, {"among": "low"})
    writer.add(
        f"data = cross_section({writer.seed()}, 400)",
        f"model = te_match.MatchArms.from_formula('y ~ f | a + b', data{_arguments(options)})",
        "res = model.fit()",
    )
    writer.add_some(
        2,
        "res.lincom({'low': 1, 'middle': -1})",
        "model.with_outcome('z').fit().contrasts()",
        "model.survival('t', 'e').log_hazard_ratio()",
        "model.balance_table()",
        "res.describe()",
    )


def _imputations(writer):
    writer.add(
        f"frames = [cross_section({writer.seed()}, 150, imputation=m) for m in (1, 2, 3)]",
        "model = te_match.pool([te_match.MatchATET.from_formula('y ~ d | a + b', frame"
        f"{_arguments(writer.common_options())}) for frame in frames])",
        "res = model.fit()",
    )
    writer.add_some(
        2,
        "res.subgroups('g')",
        "res.contrasts()",
        "model.balance()",
        "model.survival('t', 'e').risk(3)",
    )
    writer.show("res")


def _large_sample(writer):
    n, covariates, options = writer.in_turn(_LARGE)
    writer.model(f"y ~ d | {covariates}", options, "ATET", n, tied=False)
    writer.add("res = model.fit()")


def _mistakes_and_simulations(writer):
    writer.model("y ~ d | a + b", writer.pick(*_MISTAKES), n=60)
    formula = writer.pick("y ~ d | absent", "y ~ g | a", "y ~ d + a", "f ~ d | a", "y ~ d | d + a")
    writer.add(f"te_match.MatchATET.from_formula({formula!r}, data).fit()")
    design = writer.in_turn(
        [
            "FermanDesign(20, 80)",
            "AbadieImbensDesign(20, 80)",
            "ClusterDesign(10, 20)",
            "RandomDesign()",
        ]
    )
    writer.add(
        f"te_match.simulation.monte_carlo(te_match.simulation.{design}, "
        "te_match.MatchATET, n_simulations=2, rng=0, n_jobs=1)"
    )


def _unusual_data(writer):
    seed = writer.seed()
    sample = f"cross_section({seed}, 200, tied=True)"
    data, formula, options = writer.in_turn(
        [
            (f"many_covariates({seed}, 3000)", " + ".join(f"u{j}" for j in range(16)), {}),
            (
                f"cross_section({seed}, 2500).eval('g = h % 120').eval('y = y + g % 7 * a')",
                "a + b",
                {"exact": "g", "preset": "recommended"},
            ),
            (f"{sample}.eval('y = z')", "x5 + x6", {"cluster": "k"}),
            (f"cross_section({seed}, 16, 0.4)", "a", {}),
            (f"{sample}.eval('a = a.where(x1 < 1.5)')", "a + b + f", {"bias_adjust": True}),
            (f"{sample}.eval('y = k % 5')", "x5 + x6", {"cluster": "k", "bias_adjust": True}),
            (f"{sample}.eval('u = 2 * a - b')", "a + b + u + I(0 * a)", {"bias_adjust": True}),
            (f"{sample}.eval('y = 1 * (cost > 30)')", "x5 + f", {"cluster": "h"}),
            (f"cross_section({seed}, 24, 0.2)", "a", {"n_neighbors": 2, "replace": False}),
            (f"{sample}.eval('a = a + 1e9').eval('y = y / 1e9')", "a + b", _SCORE),
        ]
    )
    writer.add(
        f"data = {data}",
        f"model = te_match.MatchATET.from_formula('y ~ d | {formula}', data{_arguments(options)})",
        "res = model.fit()",
        "res.summary()",
    )
    writer.fit(writer.pick("permutation", "permutation-t", "sign-change"))


def _plots(writer):
    writer.model("y ~ d | a + b + f", writer.common_options() | _SCORE, n=150)
    plots = [
        "model.plot_balance()",
        "model.plot_overlap()",
        "model.fit().subgroups(['g', 'x5']).plot()",
        "model.survival('t', 'e').plot()",
        "model.fit().quantiles([0.25, 0.5]).plot()",
        "model.fit().plot_inference(inference=['sandwich', 'ai'])",
        "model.survival('t', 'status', cause=1, entry='entry').plot()",
    ]
    writer.add(writer.in_turn(plots))


_KINDS = [
    _matching,
    _inference,
    _survival,
    _matching,
    _regression,
    _panel,
    _matching,
    _further_results,
    _special_matching,
    _matching,
    _choice_of_method,
    _imputations,
    _large_sample,
    _hidden_bias,
    _mistakes_and_simulations,
    _unusual_data,
    _plots,
    _cohort,
    _arms,
]
