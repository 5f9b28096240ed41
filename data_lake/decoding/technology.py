"""Whether a plant is PV or wind, by what it is called."""

import re

_PV = r"(?<![a-z])pv(?![a-z])|solar|photovolt|^b16$"
# Swindon and Windsor are places.
_WIND = (
    r"(?<![a-z])(wp|wt|wtg|wka|wea)(?![a-z])|^(b18|b19|onshore|offshore)$",
    r"(?<![a-z])wind(?!sor|sheim|ermere|ham|hoek|isch|ow|ing|en\b)",
    r"wind((?![a-z])|farm|par[ck]|kraft|energ|turb|power|plant|rad|anlage|strom)",
)
_WORDS = {"pv": re.compile(_PV), "wind": re.compile("|".join(_WIND))}


def technology(*descriptions: str) -> str:
    """pv, wind or other, by the first description that says."""
    return next((kind for text in descriptions for kind, word in _WORDS.items() if word.search(text.lower())), "other")
