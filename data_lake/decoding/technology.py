"""Whether a plant is PV or wind, by what it is called."""

import re

# Swindon and Windsor are places.
_WIND_COMPOUNDS = "farm|par[ck]|kraft|energ|turb|power|plant|gen|rad|anlage|mill|mol|m[uü]hl|o(n|ff)shore|strom|unit"
_WORDS = {
    "pv": re.compile(r"(?<![a-z])pv(?![a-z])|solar|photovolt"),
    "wind": re.compile(rf"(?<![a-z])(wp|wt|wka|wea)(?![a-z])|wind(?![a-z])|wind({_WIND_COMPOUNDS})"),
}


def technology(*descriptions: str) -> str:
    """pv, wind or other, by the first description that says."""
    texts = (re.sub(r"(?<=[Ww]ind)(?=[A-Z])", " ", text).lower() for text in descriptions)
    return next((kind for text in texts for kind, word in _WORDS.items() if word.search(text)), "other")
