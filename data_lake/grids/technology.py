"""Whether a plant is PV or wind, by what it is called."""

import re

_WORDS = {
    "pv": re.compile(r"(?<![a-z])pv(?![a-z])|solar|photovolt"),
    "wind": re.compile(r"(?<![a-z])(wp|wt|wka|wea)(?![a-z])|wind"),
}


def technology(*descriptions: str) -> str:
    """pv, wind or other, by the first description that says."""
    return next((kind for text in descriptions for kind, word in _WORDS.items() if word.search(text.lower())), "other")
