"""Units as headers and cells spell them, and their factors to MW, MWh and hours."""

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache

_PREFIXES = {"": 1e-6, "k": 1e-3, "m": 1.0, "g": 1e3, "t": 1e6, "kilo": 1e-3, "mega": 1.0, "giga": 1e3}
_CODES = {"maw": "mw", "kwt": "kw", "mar": "mvar"}  # as IEC 62325 documents write them
_MINUTES = {"h": 60, "hr": 60, "hour": 60, "min": 1, "minute": 1, "quarterhour": 15, "qh": 15, "halfhour": 30}
_CURRENCIES = "eur|usd|gbp|chf|nok|sek|dkk|pln|czk|huf|ron|bgn|isk|rsd|uah|try|aud|nzd|cad|jpy|cny|inr|brl|zar|krw|mxn"
_SYMBOLS = {"€": "EUR", "euro": "EUR", "euros": "EUR", "£": "GBP", "$": "$", "kr": "kr", "zł": "PLN"}
_HUNDREDTHS = {"p": "GBP", "pence": "GBP", "øre": "kr", "öre": "kr", "ct": None, "c": None, "cent": None, "cents": None}
_FAMILIES = {"$": ("USD", "AUD", "NZD", "CAD", "MXN"), "kr": ("NOK", "SEK", "DKK", "ISK")}

_ORDINARY_WORDS = ("w", "we", "wp", "wel", "va", "var", "mar", "try", "ron", "tw", "tva", "inw", "watt", "watts")

_PREFIX = "|".join(_PREFIXES)
_POWER = re.compile(
    rf"({_PREFIX})(watts?|w|var|va)(h|hours?)?(?:el?|p|ac)?(?:(?:per)?(interval|period|mtu|isp|\d{{1,4}}min|{'|'.join(_MINUTES)}))?"
)
_PRICE = re.compile(
    rf"({_CURRENCIES}|{'|'.join(map(re.escape, [*_SYMBOLS, *_HUNDREDTHS]))})?(?:(?:per)?({_PREFIX})w(h|perh)?)?"
)
_JOINT = re.compile(r"(?<=[a-z])(?=[A-Z])|(?i:(?<=duration)|(?<=resting)|(?<=time))(?=[hH])")
# Not "min", which may be short for minimum, and is the default anyway.
_TIME_UNITS = {
    **dict.fromkeys(("s", "sec", "secs", "seconds", "sek", "sekunden"), "s"),
    **dict.fromkeys(("mins", "minutes", "minuten"), "min"),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours", "std", "stunden", "heures"), "h"),
    **dict.fromkeys(("d", "days", "tage"), "d"),
    **dict.fromkeys(("intervals", "periods", "steps", "isps", "mtus", "quarters", "ms")),
}


@dataclass(frozen=True)
class Unit:
    measure: str  # power, energy, reactive, reactive_energy, apparent, ramp, price, capacity_price, share
    factor: float = 1.0
    currency: str | None = None


def folded(text: str) -> str:
    """Text without case, spacing or punctuation, so that "Bid ID" and "bid_id" are one."""
    return re.sub(r"[^\w€$£%]|_", "", unicodedata.normalize("NFKC", text).casefold())


@lru_cache(maxsize=4096)
def parse_unit(text: str, *, price: bool = False) -> Unit | None:
    """None if the text is not a unit. With `price`, "MWh" alone means per MWh."""
    key = folded(text.replace("/", " per "))
    if key in ("%", "percent"):
        return Unit("share", 0.01)
    for spelling in (key, key.removeprefix("in")):
        if unit := (None if price else _power(_CODES.get(spelling, spelling))) or _price(spelling):
            return unit
    return None


def _power(key: str) -> Unit | None:
    if not (match := _POWER.fullmatch(key)):
        return None
    prefix, base, hours, per = match.groups()
    factor = _PREFIXES[prefix]
    minutes = _MINUTES.get(per) or (int(per[:-3]) if per and per[0].isdigit() else None)
    power = {"var": "reactive", "va": "apparent"}.get(base, "power")
    if hours and minutes:
        return Unit(power, factor * 60 / minutes)
    if hours:
        return Unit("energy" if power == "power" else f"{power}_energy", factor)
    return Unit("ramp", factor * 60 / minutes) if minutes and power == "power" else Unit(power, factor)


def _price(key: str) -> Unit | None:
    if not key or not (match := _PRICE.fullmatch(key)):
        return None
    money, prefix, hours = match.groups()
    if money in _HUNDREDTHS and (prefix is None or (len(money) == 1 and "per" not in key)):  # p_mw is not pence
        return None
    factor = (0.01 if money in _HUNDREDTHS else 1.0) * (1.0 if prefix is None else round(1 / _PREFIXES[prefix], 6))
    currency = _HUNDREDTHS[money] if money in _HUNDREDTHS else money and _SYMBOLS.get(money, money.upper())
    return Unit("price" if prefix is None or hours else "capacity_price", factor, currency)


def unit_name(unit: Unit) -> str:
    base = {"energy": "Wh", "reactive": "var", "reactive_energy": "varh", "apparent": "VA", "ramp": "W/h"}
    symbols = {_PREFIXES[symbol.lower()]: symbol for symbol in ("", "k", "M", "G", "T")}
    prefix = symbols.get(unit.factor, f"units of {unit.factor:g} M")
    return prefix + base.get(unit.measure, "W")


def unit_in(header: str) -> Unit | None:
    """The unit anywhere in a series' header, as in "Photovoltaik [MWh] Originalauflösungen" or "load_kw"."""
    for inside in re.findall(r"[(\[]([^()\[\]]*)[)\]]", header):
        if unit := parse_unit(inside):
            return unit
    if re.search(r"(_| in )w$", header, re.IGNORECASE):  # elsewhere a lone W may be "west"
        return parse_unit("w")
    words = re.findall(r"[^\W_]+|[€$£%]", header[:200].replace("/", " per "))
    for first in range(len(words)):
        for last in range(min(first + 4, len(words)), first, -1):
            text = "".join(words[first:last])
            unit = parse_unit(text)
            if unit and text.casefold() not in _ORDINARY_WORDS:
                return unit
    glued = re.search(r"[a-z](k|K|M|G)[Ww]h?$", header)  # loadKW
    return parse_unit(glued[0][1:]) if glued else None


def doubtful_unit(header: str) -> str | None:
    """What in a series' header looks like a unit that we cannot take: "GJ", "1000 MW", or a plant's "500 kWp"."""
    notes = re.findall(r"[(\[]([^()\[\]]*)[)\]]", header)
    if any(map(parse_unit, notes)):
        return None
    match = re.search(r"\b\w?\d[\d.,]* [kMG]Wh?p?\b|(?<=[(\[])(?:[kMGT]?J|k?A|k?V|hp|p\.?u\.?)(?=[)\]])", header[:200])
    return match[0] if match and not re.search(r"(bus|node)[ _]?\d+ [kMG]W", header, re.IGNORECASE) else None


def same_currency(written: str, market: str) -> bool:
    written, market = (_SYMBOLS.get(text.casefold(), text.upper()) for text in (written, market))
    return written == market or market in _FAMILIES.get(written, ()) or written in _FAMILIES.get(market, ())


def unit_of_duration(header: str) -> str | None:
    """What a bare number under a header counts, as `duration_us` spells it: by default minutes. None if unclear."""
    words = re.findall(r"[^\W\d_]+", _JOINT.sub(" ", header))
    words = [word for word in words[:-1] if len(word) > 1] + words[-1:]  # not the d of "durée d'activation"
    units = {_TIME_UNITS[word] for word in map(str.casefold, words) if word in _TIME_UNITS}
    return "min" if not units else units.pop() if len(units) == 1 else None
