"""What a header says of the times under it, word by word: which time of a row they are, and in which zone."""

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache

from flexclear.data_lake.readers.cells.stamps import ZONE_WORDS, parse_zone

_SPELLINGS = {
    "start": "start starting begin beginning beginn anfang from von debut inicio inizio desde vanaf fra hb od alkuaika",
    "end": "end ende to until till bis fin fine hasta tot slut einde fim koniec konec loppuaika",
    "ending": "ending ended he",
    "issue": "issue issued",
    "publish": "publish published publication posted evaluated",
    "date": "date datum dt fecha data dato",
    "day": "day tag dia jour",
    "month": "month monat mois mes",
    "year": "year jahr annee ano",
    "time": "time zeit uhrzeit zeitpunkt tijd tid dtime horodate horodatage czas aika",
    "stamp": "stamp stempel ts",
    "hour": "hour hours hr heure heures hora ora stunde godzina uur",
    "minute": "minute minutes min",
    "period": "period periode periodo interval intervall mtu position",
    "numbered": "isp pte ptu sp",
    "quarter": "quarter viertelstunde cuarto kwartier",
    "half": "half",
    "settlement": "settlement trading",
    "valid": "valid",
    "local": "local loc lokal locale prevailing",
    "zone": "zone tz offset fuseau",
    "summer": "dst daylight sommerzeit",
    "repeat": "repeat repeated",
    "flag": "flag",
    "forecast": "forecast",
    "": "of at on the in is and et de delivery liefer operating operation oper opr market business target saving"
    " savings number no nr num id",
}
_WORDS = {spelling: word for word, spellings in _SPELLINGS.items() for spelling in spellings.split()}
# As in Energinet's HourDK.
_COUNTRIES = {"dk": "Europe/Copenhagen", "uk": "Europe/London", "gb": "Europe/London", "nl": "Europe/Amsterdam"}
_KNOWN = {*_WORDS, *_COUNTRIES, *(word.casefold() for word in ZONE_WORDS)}
_OF_NO_TIME = {"", "half", "settlement", "valid", "local", "flag", "forecast"}
# These may as well name a country or a figure, so a number under one is not taken for a date.
_OF_TWO_MEANINGS = {"data", "fin", "fine", "fra", "tot", "he", "hb", "sp", "ts", "dt", "min", "ora", "tag"}
_NOTES = re.compile(r"[(\[]([^()\[\]]*)[)\]]")
_JOINTS = re.compile(r"[\W_]+|(?<=[a-z])(?=[A-Z])|(?<=\d)(?=\D)|(?<=\D)(?=\d)")
_WRITTEN_ZONE = re.compile(
    r"(?:UTC|GMT) ?[+-]\d\d?(?::?\d\d)?|[+-]\d\d:\d\d|(?<=[ _])Z$"
    r"|(?:Africa|America|Asia|Atlantic|Australia|Canada|Europe|Pacific|US)/\w+",
    re.IGNORECASE,
)
# What can be told even within a word that is not known, as in MEASUREDENDTIMEUTC.
_WITHIN = re.compile(
    r"^(?:utc|gmt)|(?:utc|gmt)$|(?:start|end)(?=time|date)|(?<=time|date|hour)(?:start|end)|(?<=hour|riod|rval)ending"
)
_SPELT_OUT = re.compile(
    r"\b(eastern|central|mountain|pacific|western)(?: (european))?(?: (standard|daylight|prevailing|summer))?\b", re.I
)
_LIKE_A_ZONE = re.compile(r"\b(?:[A-Z]{1,3}T|UTC|[A-Z][a-z]+/[A-Z][a-z]+)\b")


@dataclass(frozen=True)
class TimeHeader:
    text: str
    words: frozenset[str] = frozenset()  # the keys of _SPELLINGS
    foreign: tuple[str, ...] = ()  # its other words, which may make it a time of something else
    zone: str | None = None
    telling: bool = False  # a bare number under it may be a date
    doubt: str | None = None  # a note that contradicts the rest

    @property
    def role(self) -> str | None:
        """start, end or issued_at, if it says."""
        if self.words & {"issue", "publish"}:
            return "issued_at"
        starts, ends = "start" in self.words, bool(self.words & {"end", "ending"})
        return None if starts == ends else "start" if starts else "end"

    @property
    def of_the_row(self) -> bool:
        """Whether it speaks of a time, and of nothing else."""
        return not self.foreign and bool(self.words - _OF_NO_TIME)

    @property
    def hour_ending(self) -> bool:
        return {"hour", "ending"} <= self.words

    @property
    def only_a_stamp(self) -> bool:
        return "stamp" in self.words and self.words <= {"time", "stamp", "local"}


@lru_cache(maxsize=4096)
def read_time_header(text: str) -> TimeHeader:
    plain = "".join(c for c in unicodedata.normalize("NFKD", text[:200]) if not unicodedata.combining(c))
    plain = re.sub(r"(?i)\(S\)", "", plain)  # CE(S)T
    plain = re.sub(r"(?i)\bzulu\b", "UTC", re.sub(r"(?i)\bdo(?=\s*(?:$|[(\[]))", "to", plain))  # as in "Czas do"
    notes = [note.strip() for note in _NOTES.findall(plain)]
    zone = next(filter(parse_zone, notes), None)
    if not zone and (written := _WRITTEN_ZONE.search(plain) or _SPELT_OUT.search(plain)):
        zone, plain = _abbreviated(written), plain.replace(written[0], " ")
    spelt, foreign, zones = _split(_NOTES.sub(" ", plain))
    noted, _, noted_zones = _split(" ".join(notes))
    words, in_notes = _meanings(spelt), _meanings(noted) & {"start", "end", "ending", "local"}
    in_notes |= _meanings(noted) & {"hour"} if in_notes - {"local"} else set()
    said = TimeHeader(text, frozenset(words)).role
    contradicts = said and TimeHeader(text, frozenset(in_notes)).role not in (None, said)
    if "minute" in words:  # as in Minutes5UTC
        foreign = [word for word in foreign if not word.isdigit()]
    if "forecast" in words and not (said or words & {"hour", "period"}):  # a "forecast time" may be when it was made
        foreign.append("forecast")
    words.discard("forecast")
    unknown = [word for word in foreign if not plain.isupper() and re.fullmatch("[A-Z]{2,3}T", word)]
    country = None if foreign else next((_COUNTRIES[word] for word in spelt + noted if word in _COUNTRIES), None)
    like = _LIKE_A_ZONE.search(" ".join(notes))
    return TimeHeader(
        text,
        frozenset(words if said else words | in_notes),
        tuple(word.casefold() for word in foreign if word not in unknown),
        zone or "/".join(zones or noted_zones or unknown) or country or (like[0] if like else None),
        bool(_meanings([word for word in spelt if word not in _OF_TWO_MEANINGS]) - _OF_NO_TIME),
        " ".join(notes) if contradicts and (said == "start" or "start" in in_notes) else None,
    )


def _abbreviated(zone: re.Match[str]) -> str:
    if zone.re is not _SPELT_OUT:
        return zone[0]
    middle = "E" if zone[2] else zone[3][0] if zone[3] else "P"
    return f"{zone[1][0]}{middle}T".upper()


def _meanings(spelt: list[str]) -> set[str]:
    words = {_WORDS.get(word, "") for word in spelt} - {""}
    if "he" in spelt or "hb" in spelt:
        words.add("hour")
    if {"hour", "end"} <= words and "of" in spelt:  # "at end of hour", but not "heure de fin"
        words.add("ending")
    return words


def _split(text: str) -> tuple[list[str], list[str], list[str]]:
    """The words that are known, the others, and the zones."""
    known: list[str] = []
    foreign = []
    for token in filter(None, _JOINTS.split(text)):
        if pieces := _pieces(token.casefold()):
            known += pieces
        else:
            foreign.append(token)
            known += _WITHIN.findall(token.casefold())
    return known, foreign, [word.upper() for word in known if word.upper() in ZONE_WORDS]


@lru_cache(maxsize=4096)
def _pieces(token: str) -> tuple[str, ...]:
    """The known words that a token such as INTERVALSTARTTIME is made of, if it is."""
    if token in _KNOWN:
        return (token,)
    for cut in range(min(len(token) - 2, 14), 1, -1):
        if token[:cut] in _KNOWN and (rest := _pieces(token[cut:])):
            return (token[:cut], *rest)
    return ()
