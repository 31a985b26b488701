"""Read ``outcome ~ treatment | covariates``, refusing what patsy would silently misread."""

import ast
import keyword
import re
from dataclasses import dataclass
from functools import lru_cache

import patsy

from te_match.data.capacity import check_width
from te_match.exceptions import FormulaError

_FORM = "Write it as 'outcome ~ treatment | covariate + covariate'."
_STRING = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\"""")
_SELF_PRODUCT = re.compile(r"(?<![\w.])([\w.]+)\s*[:*]\s*\1(?![\w.(])")
_MARKED_FACTOR = re.compile(r"C\(\s*(?:Q\((['\"])(.*?)\1\)|([\w.]+))\s*(?:,.*)?\)")
_BARE_POWER = re.compile(r"([\w.]+|\(\s*[\w.]+\s*\))\s*\*\*\s*(\d*)")


@dataclass(frozen=True)
class Factor:
    """One Python expression in a formula, such as ``age`` or ``np.log(wage)``.

    This is patsy's sense of the word: a term is a product of factors, which need not be
    categorical.
    """

    code: str
    variables: tuple[str, ...]
    # Whether the code only looks up its one variable.
    is_lookup: bool
    # Bit operators and level names need integers; everything else is safer in floats.
    keeps_integers: bool = False
    # Adding booleans would be a logical or, but masks and ``~`` need them as they are.
    keeps_booleans: bool = True
    # Whether it calls a function, which might look at the whole column, as ``center`` does.
    calls: bool = False

    @property
    def label(self) -> str:
        return self.variables[0] if self.is_lookup else self.code


Term = tuple[Factor, ...]


@dataclass(frozen=True)
class Formula:
    """A parsed ``outcome ~ treatment | covariates``."""

    # None for a design.
    outcome: Factor | None
    treatment: Factor
    covariates: tuple[Term, ...]
    # The text of a formula without '|', here read as MatchIt would. It is refused once the data
    # can tell which spelling to offer.
    without_bar: str | None = None


def lookup(name: str) -> Factor:
    """The factor for a column of any name."""
    return Factor(f"Q({name!r})", (name,), is_lookup=True)


def factors_of(terms: tuple[Term, ...]) -> list[Factor]:
    """The factors of all these terms, in order and with any repeats."""
    return [factor for term in terms for factor in term]


def quoted(name: str) -> str:
    """How a formula refers to the column."""
    return name if name.isidentifier() and not keyword.iskeyword(name) else lookup(name).code


def bare_name(term: str) -> str:
    """``race`` for ``C(race)``."""
    marked = _MARKED_FACTOR.fullmatch(term)
    return term if marked is None else marked[2] or marked[3]


@lru_cache(maxsize=256)
def parse_formula(text: str) -> Formula:
    """The outcome, treatment and covariates of ``outcome ~ treatment | covariates``.

    The outcome may be left out. A formula without '|' is returned with its left side as the
    treatment and its text in ``without_bar``, so that the caller, who has the data, can refuse it
    with the right advice. Any other malformed formula raises a `FormulaError`.
    """
    # In the outline, strings and whatever is in brackets are blanked, and positions are kept.
    outline = _outline(text, groups_too=True)
    if outline.count("~") != 1:
        raise FormulaError(f"The formula {text!r} needs exactly one '~'. {_FORM}")
    tilde = outline.index("~")
    bar = outline.find("|")
    if bar < 0:
        try:
            return Formula(None, single_factor(text[:tilde], "treatment"), (), without_bar=text)
        except FormulaError:
            raise missing_bar(text, left_is_binary=False) from None
    if outline.count("|") > 1 or bar < tilde:
        raise FormulaError(
            f"The formula {text!r} needs exactly one '|', after the treatment. {_FORM} "
            "Strata go in exact=, and a logical or inside I()."
        )
    return Formula(
        single_factor(text[:tilde], "outcome") if text[:tilde].strip() else None,
        single_factor(text[tilde + 1 : bar], "treatment"),
        parse_terms(text[bar + 1 :]),
    )


@lru_cache(maxsize=256)
def parse_terms(text: str) -> tuple[Term, ...]:
    """The terms of a right-hand side, in the order written and without the intercept.

    Each term is a tuple of the factors (Python expressions) that the term multiplies. Forms that
    patsy would silently misread, such as ``x^2``, Stata's ``#`` or ``a - b`` for a difference, are
    refused.
    """
    text = " ".join(text.splitlines()).strip()
    if not text:
        raise FormulaError(f"There are no covariates. {_FORM} For strata alone, write '| 1'.")
    # The text with its Python code blanked out, so that only the formula's operators remain.
    outline = _outline(text)
    if "~" in outline or "|" in outline:
        raise FormulaError(
            f"Expected covariates such as 'age + educ', got {text!r}. Logic goes inside I()."
        )
    _refuse_misread_powers(text, outline)
    if "#" in _without_strings(text):
        raise FormulaError(
            f"In {text!r}, '#' is not an operator. Write Stata's i.g#c.x as C(g):x, i.g##c.x as "
            "C(g)*x and c.x#c.x as I(x**2), and a name with '#' inside Q('')."
        )
    check_width(outline.count("+") + 1)
    terms = _patsy_terms(text)
    if "-" in outline:
        _refuse_misread_minus(text, outline, terms)
    return terms


def missing_bar(text: str, left_is_binary: bool) -> FormulaError:
    """The error for a formula without '|', with the formulas that may have been meant.

    In ``y ~ d + x`` the first '+' may stand for the bar. If the variable on the left may have two
    values (``left_is_binary``), that variable may instead be the treatment, as in MatchIt's ``d ~
    x``.
    """
    outline = _outline(text, groups_too=True)
    tilde = outline.index("~")
    plus = outline.find("+", tilde)
    guess = f"{text[:plus].strip()} | {text[plus + 1 :].strip()}"
    hint = ""
    if left_is_binary:
        left = text[:tilde].strip()
        right = text[tilde + 1 :].strip()
        hint = f" If {left} is the treatment, as in MatchIt, write {f'~ {left} | {right}'!r}, "
        hint += "with any outcome before the '~'."
        if plus > 0:
            hint += f" If it is the outcome, write {guess!r}."
    elif plus > 0:
        hint = f" Did you mean {guess!r}?"
    return FormulaError(
        f"The formula {text!r} has no '|' between the treatment and the covariates. {_FORM}{hint}"
    )


def with_left_side(text: str, outcome: str) -> str:
    """The formula for another outcome."""
    return f"{outcome} {text[_outline(text, groups_too=True).index('~') :]}"


def single_factor(text: str, role: str) -> Factor:
    """The one variable or expression that ``text`` holds. Several terms, or none, are refused.

    ``role`` is the part that the variable plays, such as "outcome", for the errors.
    """
    text = text.strip()
    if not text:
        raise FormulaError(f"The formula has no {role}. {_FORM}")
    if re.search(r"[-+*/:]", _outline(text)) or len(terms := parse_terms(text)) != 1:
        raise FormulaError(
            f"The {role} must be one variable, not {text!r}. {_FORM} Arithmetic goes inside I(), "
            "and a name with special characters inside Q('')."
        )
    return terms[0][0]


def _refuse_misread_minus(text: str, outline: str, terms: tuple[Term, ...]) -> None:
    """Refuse a '-' that removes a variable altogether, since a difference was probably meant.

    ``terms`` are patsy's reading of ``text``. A variable has been removed if it is missing from
    ``terms``, but appears once each '-' is changed to '+'. ``outline`` is the text with Python code
    blanked out, so that only operators count.
    """
    with_plus = "".join("+" if mark == "-" else c for c, mark in zip(text, outline, strict=True))
    if lost := {*factors_of(_patsy_terms(with_plus))} - {*factors_of(terms)}:
        raise FormulaError(
            f"In {text!r}, '-' removes {min(f.label for f in lost)!r} instead of subtracting "
            "it. For a difference write I(a - b), and for a name with a hyphen Q('a-b')."
        )


def _refuse_misread_powers(text: str, outline: str) -> None:
    """Refuse ``x^2``, ``x**2`` and ``x*x``, none of which patsy reads as a power.

    ``outline`` is ``text`` with its Python code blanked out by underscores, so that a true power
    inside ``I()`` passes.
    """
    unquoted = _without_strings(text)
    if "^" in unquoted:
        power = re.search(r"(\w+)\s*\^\s*(\w+)", unquoted)
        right_form = f"I({power[1]}**{power[2]})" if power else "I(x**2)"
        raise FormulaError(f"In {text!r}, '^' is not a power. Write {right_form}.")
    if power := _BARE_POWER.search(outline):
        written = text[power.start() : power.end()]
        raise FormulaError(
            f"In a formula, {written!r} is a term's interaction with itself, not a power. "
            f"Write I({written})."
        )

    for product in _SELF_PRODUCT.finditer(outline):
        name = text[product.start(1) : product.end(1)]
        # Blanking can make two calls look alike, so the text itself must repeat the name.
        if text[: product.end()].endswith(name):
            raise FormulaError(
                f"In a formula, {name} times itself is just {name}. Write I({name}**2)."
            )


def _patsy_terms(text: str) -> tuple[Term, ...]:
    """The distinct terms that patsy finds in a right-hand side, without the intercept."""
    # Patsy parses by recursion, so a long sum is cut at every hundredth '+' outside brackets.
    # One with a '-' is left whole, since that may remove a term of an earlier piece.
    outline = _outline(text, groups_too=True)
    cuts = [] if "-" in outline else [m.start() for m in re.finditer(r"\+", outline)][99::100]
    pieces = [text[a + 1 : b] for a, b in zip([-1, *cuts], [*cuts, len(text)], strict=True)]
    try:
        terms = [t for piece in pieces for t in patsy.ModelDesc.from_formula(piece).rhs_termlist]
        return tuple(
            tuple(_factor(factor.code) for factor in term.factors)
            for term in dict.fromkeys(terms)
            if term.factors
        )
    # Patsy asserts that it knows each token.
    except (patsy.PatsyError, SyntaxError, AssertionError) as error:
        raise FormulaError(_describe_unreadable(text, outline, error)) from error


def _describe_unreadable(text: str, outline: str, error: Exception) -> str:
    """The message for a right-hand side that patsy could not parse, and raised ``error`` on.

    The first term that is not a Python expression may be a column's name, such as "annual income",
    so the message suggests quoting that term with Q(). ``outline`` is the text with calls blanked
    out, so that only a '+' between terms splits the text.
    """
    for piece in re.finditer(r"[^+]+", outline):
        term = text[piece.start() : piece.end()].strip()
        if term not in ("", "0", "1") and not _is_expression(term):
            return (
                f"Cannot read {term!r}. If it is a column's name, write Q({term!r}). "
                "Terms are joined by '+'."
            )
    return f"Cannot read {text!r}: {error}"


def _is_expression(term: str) -> bool:
    """Whether a term is Python, once ':' is read as a product, and more than a constant."""
    try:
        return not isinstance(ast.parse(term.replace(":", "*"), mode="eval").body, ast.Constant)
    except SyntaxError:
        return False


def _factor(code: str) -> Factor:
    """Describe one Python expression of a formula: the variables it reads, and in which dtypes.

    The result tells the evaluator how to prepare the expression's columns. By default the evaluator
    turns integer columns into floats, which cannot overflow. Integers are kept inside C(), so that
    a level is named 1 and not 1.0, and if the expression has ``|``, ``&`` or ``~``, which need
    integers or booleans.

    Boolean columns stay boolean, so that they can select rows, unless the expression adds,
    subtracts, negates, divides or raises to a power. They then become numbers, because numpy would
    read True + True as a logical or. A product needs no such change, since the product of two
    booleans is already right. An expression with ``~`` always keeps its booleans, because ``~``
    means "not" only for booleans.
    """
    root = ast.parse(code, mode="eval").body
    nodes = list(ast.walk(root))
    functions = {node.func for node in nodes if isinstance(node, ast.Call)}
    # The name of a function that is called, such as ``center``, is not a variable.
    names = [_variable(node) for node in nodes if node not in functions]
    operators = {type(node) for node in nodes}
    is_arithmetic = operators & {ast.Add, ast.Sub, ast.USub, ast.Div, ast.Pow}
    return Factor(
        code,
        tuple(dict.fromkeys(name for name in names if name is not None)),
        # Whether the whole expression is one name, bare or in Q().
        is_lookup=_variable(root) is not None,
        keeps_integers=code.startswith("C(")
        or bool(operators & {ast.BitOr, ast.BitAnd, ast.Invert}),
        keeps_booleans=ast.Invert in operators or not is_arithmetic,
        # Whether it calls a function that may depend on the whole column, as ``center`` does. C, I
        # and Q do not count, since they only mark a variable.
        calls=any(getattr(function, "id", "") not in ("C", "I", "Q") for function in functions),
    )


def _variable(node: ast.AST) -> str | None:
    """The name that this node looks up, as a bare name or as ``Q('name')``; otherwise None."""
    match node:
        case ast.Name(id=name):
            return name
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
            return name
    return None


def _without_strings(text: str) -> str:
    """The text with each quoted string replaced by as many underscores."""
    return _STRING.sub(lambda string: "_" * len(string[0]), text)


def _outline(text: str, *, groups_too: bool = False) -> str:
    """The text with Python code replaced by underscores, so that only formula operators remain.

    Positions are kept: ``np.log(a+b) + c`` gives ``np.log_____ + c``. Strings, and the brackets of
    calls and subscripts, are blanked. Parentheses that only group terms, as in ``(a + b):c``, are
    blanked, with their contents, only if ``groups_too``. Brackets that do not balance are refused.
    """
    outline: list[str] = []
    # For each bracket that is open, whether it hides what it holds.
    blanking: list[bool] = []
    previous = ""
    for character in _without_strings(text):
        if character in "([{":
            is_call = character != "(" or previous.isalnum() or previous in ("_", ")", "]")
            blanking.append(groups_too or is_call)
        outline.append("_" if any(blanking) else character)
        if character in ")]}":
            if not blanking:
                raise FormulaError(f"The brackets in {text!r} do not balance.")
            blanking.pop()
        previous = previous if character.isspace() else character
    if blanking:
        raise FormulaError(f"The brackets in {text!r} do not balance.")
    return "".join(outline)
