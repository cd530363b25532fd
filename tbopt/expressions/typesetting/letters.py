"""Any text as ASCII for pdflatex, with LaTeX's own commands and no package.

The tables cover what LaTeX defines for its encodings OT1, T1 and TS1, and the usual signs of mathematics.
"""

import unicodedata


def _table(entries: str, form: str) -> dict[str, str]:
    """Each entry is a character and then the name of its command, which takes the place of @ in `form`."""
    return {entry[0]: form.replace("@", entry[1:]) for entry in entries.split()}


GREEK_COMMANDS = _table(
    "αalpha βbeta γgamma δdelta ϵepsilon ζzeta ηeta θtheta ιiota κkappa λlambda μmu νnu ξxi πpi ρrho σsigma "
    "τtau υupsilon ϕphi χchi ψpsi ωomega ΓGamma ΔDelta ΘTheta ΛLambda ΞXi ΠPi ΣSigma ΥUpsilon ΦPhi ΨPsi "
    "ΩOmega εvarepsilon ϑvartheta ϱvarrho ςvarsigma φvarphi",
    r"\@",
)
# The default encoding lacks these letters and the ogonek.
_IN_T1 = r"{\fontencoding{T1}\selectfont\@}"
_ESCAPES = {
    **{sign: rf"\{sign}" for sign in "&%$#_{}"},
    **{letter: f"${command}$" for letter, command in GREEK_COMMANDS.items()},
    # Greek letters that look like Latin ones have no commands.
    **dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True)),
    **_table("ßss ẞSS øo ØO æae ÆAE œoe ŒOE łl ŁL ıi ȷj £pounds §S ¶P †dag ‡ddag …dots", r"\@{}"),
    **_table(
        "ðdh ÐDH þth ÞTH đdj ĐDJ ŋng ŊNG «guillemotleft »guillemotright ‹guilsinglleft ›guilsinglright "
        "‚quotesinglbase „quotedblbase ˛k{}",
        _IN_T1,
    ),
    **_table(
        "\\backslash ~asciitilde ˜asciitilde ^asciicircum ˆasciicircum <less >greater |bar ‖bardbl "
        "¦brokenbar ¡exclamdown ¿questiondown ‽interrobang €euro ¢cent ¥yen ¤currency ƒflorin ฿baht "
        "₡colonmonetary ₤lira ₦naira ₩won ₫dong ₱peso ₲guarani ‰perthousand ‱pertenthousand ⁒discount "
        "¼onequarter ½onehalf ¾threequarters ⁄fractionsolidus ©copyright ®registered ℗circledP №numero "
        "℞recipe ℧mho ℮estimated ·periodcentered •bullet ◦openbullet ◯bigcircle ⁎asteriskcentered "
        "※referencemark ♪musicalnote ␢blank ␣visiblespace ¨asciidieresis ¯asciimacron ´asciiacute "
        "ˇasciicaron ˘asciibreve ˝acutedbl \u200ccompwordmark",
        r"\text@{}",
    ),
    **_table(
        "≤le ≥ge ≠ne ≈approx ∼sim ≃simeq ≅cong ≡equiv ∝propto ≪ll ≫gg ±pm ∓mp ×times ÷div ⋅cdot ∙bullet "
        "∗ast ∘circ ⊕oplus ⊗otimes ∞infty ∂partial ∇nabla ∆Delta √surd ∑sum ∏prod ∫int ¬neg ∧wedge ∨vee "
        "∀forall ∃exists ∅emptyset ∈in ∉notin ⊂subset ⊃supset ⊆subseteq ⊇supseteq ∩cap ∪cup ⊥perp ∣mid "
        "∥parallel ←leftarrow →rightarrow ↑uparrow ↓downarrow ↔leftrightarrow ⇐Leftarrow ⇒Rightarrow "
        "⇔Leftrightarrow ↦mapsto ⇌rightleftharpoons ⟨langle ⟩rangle \u3008langle \u3009rangle ℓell ϖvarpi",
        r"$\@$",
    ),
    **_table("–-- ‒-- —--- ―--- ‐{-} −$-$ ′$'$ ″$''$ °$^\\circ$ ‘{`} ’{'} ʼ{'} “{``} ”{''}", "@"),
    **_table("`` ˙. ¸c", r"\@{}"),
    **dict.fromkeys("\u200b\u2060\ufeff", "{}"),
    "\u00ad": r"\-",
    '"': r"\texttt{\char34}",
}
_ACCENTS = _table(
    "\u0300` \u0301' \u0302^ \u0303~ \u0304= \u0306u \u0307. \u0308\" \u030ar \u030bH \u030cv \u0323d "
    "\u0326textcommabelow \u0327c \u0328k \u0331b",
    r"\@",
)
_SCRIPTS = {"<super>": r"\textsuperscript", "<sub>": r"\textsubscript"}


def latex_text(text: str, unknown: str | None = "?") -> str:
    """Any text as words for pdflatex. A letter that it lacks becomes `unknown`, or stays if that is None."""
    letters = unicodedata.normalize("NFC", " ".join(text.split()))
    return "".join(_letter(letter) or unknown or letter for letter in letters)


def _letter(letter: str) -> str | None:
    """The LaTeX for a character, from the tables or from the parts that Unicode gives it."""
    if letter in _ESCAPES:
        return _ESCAPES[letter]
    if letter.isascii():
        return letter if letter.isprintable() else None
    codes = unicodedata.decomposition(letter).split()
    if not codes:
        return None
    if not codes[0].startswith("<"):
        base, accent = (chr(int(code, 16)) for code in (codes[0], codes[-1]))
        # An accent of text cannot stand on a sign of mathematics.
        if accent not in _ACCENTS or not (latex := _letter(base)) or "$" in latex:
            return None
        accented = f"{_ACCENTS[accent]}{{{latex}}}"
        return _IN_T1.replace(r"\@", accented) if _ACCENTS[accent] == r"\k" else accented
    tag, parts = codes[0], "".join(chr(int(code, 16)) for code in codes[1:])
    if tag == "<fraction>":
        # Written on the line, the fraction in 1⅓ would join the 1.
        return r"$\frac{{{}}}{{{}}}$".format(*parts.split("⁄"))
    if not (latex := latex_text(parts, None)).isascii():
        return None
    return f"{_SCRIPTS[tag]}{{{latex}}}" if tag in _SCRIPTS else latex
