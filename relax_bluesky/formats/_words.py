"""What the words in a name say about an array."""

import re

#: Words that are run together with others, as in "refcounts", "pulselength" or "yerr".
_GLUED = (
    "pulse|mw|rf|sig|signal|ref|pl|count|cts|data|trace|avg|mean|std|time|list|array|axis"
    "|val|value|vec|bar|[xy]|[nmu]s"
)


def words_of(name: str) -> str:
    """A name as plain words in lower case.

    >>> words_of("refCounts_2")
    'ref counts 2'
    """
    spaced = re.sub(r"(?<=[a-z]{3})(?=[A-Z][a-z])", " ", name[:200])
    return re.sub(r"[_\s]+", " ", spaced.lower()).strip()


def _any_of(words: str) -> re.Pattern[str]:
    """Finds one of the `words`, or its plural, but not inside another word.

    >>> [bool(_any_of("err").search(name)) for name in ("pl err", "yerrs", "ferritin")]
    [True, True, False]
    """
    return re.compile(rf"(?<![a-z])(({_GLUED})s?)?({words})s?(({_GLUED})s?)?(?![a-z])")


#: The names of a swept axis of each kind, and those that it has for want of a better one.
SWEPT = {
    "time": _any_of(r"\w*delay|tau|\u03c4|wait|waiting|dark ?time|\w*duration|length|controlled"),
    "frequency": _any_of(r"\w*freq\w*|controlled"),
}
PERHAPS_SWEPT = {"time": _any_of(r"\w*time|\w*zeit|^[tx](?!\d)"), "frequency": _any_of(r"^[fx]\b")}
LIGHT = _any_of("sig|signal|ref|reference|background|count|cts|k?cps|pl|fluorescence|intensity")
ERROR = _any_of(
    r"\w*err|\w*error\w*|erreur|sigma|\u03c3|uncert\w*|\w*fehler|\w*std|std?dev|deviation|noise"
    r"|\w*\u00b1\w*|\w*\+/?-\w*|\b(s\.?e\.?m?|sd|ste|dy)\b"
)
#: A second trace, or its error.
SECOND = _any_of(r"ref|referen\w*|norm|normali\w*|background|bg|bkg|(signal|error) ?2")
DERIVED = re.compile(r"\b(norm\w*|ratio|contrast|diff\w*)\b")
AVERAGED = re.compile(r"\b(avg|average\w*|mean|sum|total)\b")
#: Neither an axis nor a trace.
BOOKKEEPING = re.compile(
    r"^(#|no\.?|nr\.?|id|idx|row|point|step|unnamed.*)$"
    r"|\b(index|ind|indices|order|fit|fitted|residuals?|temp|temperature|timestamps?|phase)\b"
)
COUNTS_RUNS = re.compile(r"\b(sweeps?|repetitions?|runs?)\b(?![ #.-]*\d)")
NUMBERED_RUN = re.compile(
    r"(?<![a-z])(run|rep|repeat|repetition|sweep|scan|trial|iter|iteration|pass)[ #.-]*\d+\b"
)


def says_swept(words: str, kind: str) -> bool:
    """Whether they could be the name of a swept axis of this `kind`."""
    return bool(SWEPT[kind].search(words) or PERHAPS_SWEPT[kind].search(words))
