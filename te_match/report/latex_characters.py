"""Any character as LaTeX that pdflatex compiles without packages."""

import unicodedata
from functools import cache

# pdflatex has no font for most scripts and shows the code point; XeLaTeX and LuaLaTeX may have one.
FALLBACK = r"\textcodepoint"
FALLBACK_DEFINITION = (
    rf"\providecommand{{{FALLBACK}}}[2]{{\ifdefined\Umathchar#1\else{{[}}U+#2]\fi}}"
)


def _commands(template: str, pairs: str) -> dict[str, str]:
    """LaTeX by character, from words such as "≥geq": a character, then a name for the template."""
    return {pair[0]: template % pair[1:] for pair in pairs.split()}


_SYMBOLS = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{character: "{" + character + "}" for character in "[]*"},
    '"': r"\texttt{\char34}",
    "\N{MINUS SIGN}": "$-$",
    "\N{PRIME}": "$'$",
    "\N{MULTIPLICATION SIGN}": r"$\times$",
    "\N{FRACTION SLASH}": "/",
    "\N{HYPHEN}": "-",
    "\N{EN DASH}": r"\textendash{}",
    "\N{LEFT SINGLE QUOTATION MARK}": r"\textquoteleft{}",
    "\N{RIGHT SINGLE QUOTATION MARK}": r"\textquoteright{}",
    "\N{LATIN SMALL LETTER DOTLESS I}": r"\i{}",
    "\N{GREEK SMALL LETTER OMICRON}": "$o$",
    **_commands(r"\%s{}", "ßss æae ÆAE œoe ŒOE øo ØO łl ŁL §S ¶P £pounds †dag ‡ddag …dots"),
    **_commands(
        r"\text%s{}",
        r"""\backslash ~asciitilde ^asciicircum <less >greater |bar 'quotesingle `asciigrave
        —emdash “quotedblleft ”quotedblright ¡exclamdown ¿questiondown €euro ¥yen ¢cent ₩won
        °degree ‰perthousand •bullet ©copyright ®registered ™trademark""",
    ),
    **_commands(
        r"$\%s$",
        """≥geq ≤leq ⩾geq ⩽leq ≠neq ≈approx ≡equiv ±pm ∓mp ÷div ·cdot ⋅cdot ∞infty √surd ∑Sigma
        ∏Pi ∆Delta ∂partial ∈in ∉notin ∩cap ∧wedge ¬neg ∅emptyset ∝propto «ll »gg ≪ll ≫gg
        →rightarrow ←leftarrow ↔leftrightarrow ⇒Rightarrow ↑uparrow ↓downarrow ςvarsigma
        λlambda ΛLambda""",
    ),
}
# The other Greek capitals have no command, since they look like these Latin letters.
_GREEK_CAPITALS = dict(zip("αβεζηικμνορτχ".upper(), "ABEZHIKMNOPTX", strict=True))
# By combining mark: the accent's command in text and in mathematics.
_ACCENTS = {
    "\u0300": ("`", "grave"),
    "\u0301": ("'", "acute"),
    "\u0302": ("^", "hat"),
    "\u0303": ("~", "tilde"),
    "\u0304": ("=", "bar"),
    "\u0306": ("u", "breve"),
    "\u0307": (".", "dot"),
    "\u0308": ('"', "ddot"),
    "\u030a": ("r", ""),
    "\u030b": ("H", ""),
    "\u030c": ("v", "check"),
    "\u0323": ("d", ""),
    "\u0326": ("textcommabelow", ""),
    "\u0327": ("c", ""),
    "\u0328": ("c", ""),  # The default fonts have no ogonek; a cedilla comes closest.
}


def characters(text: str) -> list[str]:
    """The text's characters, each with the combining marks that follow it."""
    combined: list[str] = []
    for character in unicodedata.normalize("NFC", text):
        if combined and character in _ACCENTS and combined[-1][0].isalpha():
            combined[-1] += character
        else:
            combined.append(character)
    return combined


@cache
def spell(character: str) -> str:
    """The LaTeX for one character, which may be followed by combining accents.

    In order, it tries a table of symbols, the character itself (ASCII and Latin-1's accented
    letters), accent commands, Greek letters, and Unicode's plainer equivalent, as "2" is for "²".
    An invisible character is dropped. Any other becomes a command that can show its code point.
    """
    if character in _SYMBOLS:
        return _SYMBOLS[character]
    base, *marks = list(unicodedata.normalize("NFD", character))
    if character.isascii() or (len(character) == 1 and marks and ord(character) < 256):
        return character
    if marks:
        return _accented(base, marks) or "".join(map(_code_point, character))
    if base in _GREEK_CAPITALS:
        return _GREEK_CAPITALS[base]
    if "\u0391" <= base <= "\u03c9" and base.isalpha():
        name = unicodedata.name(base).split()[-1]
        return f"$\\{name.title() if base.isupper() else name.lower()}$"
    if unicodedata.category(base) == "Cf" or "VARIATION" in unicodedata.name(base, ""):
        return ""
    plain = unicodedata.normalize("NFKC", base)
    if plain == base:
        return _code_point(base)
    spelt = "".join(map(spell, characters(plain)))
    kind = unicodedata.decomposition(base).split()[0]
    return rf"\text{kind[1:-1]}script{{{spelt}}}" if kind in ("<super>", "<sub>") else spelt


def _accented(base: str, marks: list[str]) -> str | None:
    """The LaTeX for a letter with these combining accents; None if LaTeX lacks any of them.

    A letter that is set as mathematics, as Greek is, takes the mathematical form of each accent.
    """
    spelt = spell(base)
    is_math = spelt.startswith("$")
    commands = [_ACCENTS.get(mark, ("", "")) for mark in marks]
    accents = [in_math if is_math else in_text for in_text, in_math in commands]
    if FALLBACK in spelt or not all(accents):
        return None
    spelt = spelt.strip("$")
    for accent in accents:
        spelt = f"\\{accent}{{{spelt}}}"
    return f"${spelt}$" if is_math else spelt


def _code_point(character: str) -> str:
    """The fallback command, which prints the character if the engine can, or else its number."""
    shown = character if character.isprintable() else ""
    return f"{FALLBACK}{{{shown}}}{{{ord(character):04X}}}"
