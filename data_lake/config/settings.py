"""market.toml: what it may say, and how it is read."""

import difflib
import posixpath
import re
import zoneinfo
from datetime import timedelta
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    field_validator,
    model_validator,
)

from flexclear.data_lake import limits
from flexclear.data_lake.config.cross_checks import (
    CONTROL,
    control_characters,
    listed_tables,
    misplaced_folders,
    repeated_names,
)
from flexclear.data_lake.config.source_spec import Channel, SourceSpec
from flexclear.data_lake.config.url_template import check_url, is_url, names_span
from flexclear.data_lake.errors import InputError, Problem

FILE = "market.toml"
TRANSMISSION = "transmission"
_MAX_BYTES = 5_000_000
_WEEK_MINUTES = 7 * 24 * 60
# Results name a branch as "branch 42-49 circuit 2", which may be pasted as it is.
_BRANCH = re.compile(
    r"\s*(?:branch )?([0-9]{1,18})\s*[-\u2013]\s*([0-9]{1,18})(?:\s*(?:/|circuit)\s*([1-9][0-9]{0,8}))?\s*"
)

_BRANCH_BY_NAME = re.compile(r"(?=.*[^\W\d_]).*\S.*[-\u2013].*\S.*")

# Strict, or `true` would be read as 1.
Whole = Annotated[int, Field(strict=True)]
Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Share = Annotated[Number, Field(ge=0, le=1)]
Text = Annotated[str, Field(min_length=1)]


def _rising(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] >= pair[1]:
        raise ValueError(f"the minimum {pair[0]:g} must be below the maximum {pair[1]:g}")
    if pair[0] < 0 or pair[1] > 2:
        raise ValueError("give the limits per unit, such as [0.95, 1.05]")
    return pair


def _market_code(code: str) -> str:
    if not re.fullmatch(r"[0-9A-Z-]{16}|[0-9]{13}", code):
        raise ValueError("give an EIC code of 16 capitals, digits and hyphens, or a GS1 number of 13 digits")
    return code


VoltageLimits = Annotated[tuple[Number, Number], AfterValidator(_rising)]
MarketCode = Annotated[str, AfterValidator(_market_code)]


class _Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", str_strip_whitespace=True)


class TransmissionSettings(_Section):
    grid: Text
    voltage_limits_pu: VoltageLimits | None = None
    physics: Literal["linear", "ac"] = "linear"
    contingencies: Literal["all"] | tuple[str, ...] = ()
    post_outage_rating: Annotated[Number, Field(gt=0, le=10)] = 1.0  # times the rating

    @field_validator("contingencies", mode="before")
    @classmethod
    def _all_or_branches(cls, value: object) -> object:
        if value == "all":
            return value
        if not isinstance(value, list | tuple):
            raise ValueError(f'give "all", or a list of branches such as ["12-15", "42-49/2"], not {value!r}')
        for name in value:
            if not (isinstance(name, str) and (_BRANCH.fullmatch(name) or _BRANCH_BY_NAME.fullmatch(name))):
                raise ValueError(f'{name!r} is not a branch. Write its buses, as "12-15", or "42-49/2" for a circuit')
        return value

    @property
    def listed_outages(self) -> tuple[tuple[int, int, int | None], ...]:
        """The two buses and the circuit of each branch that `contingencies` gives by numbers."""
        found = filter(None, map(_BRANCH.fullmatch, () if self.contingencies == "all" else self.contingencies))
        return tuple((int(one[1]), int(one[2]), int(one[3]) if one[3] else None) for one in found)


class Shares(_Section):
    turn_up: Share = 0.0
    turn_down: Share = 0.0


class FeederSettings(_Section):
    name: Text
    grid: Text
    pcc_bus: int | str | None = None  # given whenever the market has a transmission network
    head_bus: int | str | None = None  # of its own part, where its grid file has several substations
    head_voltage_pu: float | Literal["coupled"] | None = None
    voltage_limits_pu: VoltageLimits | None = None
    anticipated_share: Shares | Literal["learned"] = "learned"

    @field_validator("name")
    @classmethod
    def _not_reserved(cls, name: str) -> str:
        if name.casefold() == TRANSMISSION:
            raise ValueError(f'"{TRANSMISSION}" is the transmission network; give the feeder another name')
        return name

    @field_validator("pcc_bus", "head_bus", mode="before")
    @classmethod
    def _number_or_name(cls, value: object) -> object:
        if not (value is None or type(value) is int or (isinstance(value, str) and value.strip())):
            raise ValueError(f"give a bus's number, or its name in quotes, not {value!r}")
        return value

    @field_validator("head_voltage_pu", mode="before")
    @classmethod
    def _per_unit(cls, value: object) -> object:
        number = isinstance(value, int | float) and not isinstance(value, bool) and 0.5 <= value <= 1.5
        if not (number or value in (None, "coupled")):
            raise ValueError(f'give a voltage from 0.5 to 1.5 per unit, or "coupled", not {value!r}')
        return value

    @field_validator("anticipated_share", mode="before")
    @classmethod
    def _shares(cls, value: object) -> object:
        # Checked here because a union would report one fault once for each of its members.
        if isinstance(value, dict):
            return Shares.model_validate(value)
        if value != "learned" and not isinstance(value, Shares):
            raise ValueError('give "learned", or a table such as { turn_up = 0.9, turn_down = 0.4 }')
        return value


def _as_tables(value: object) -> object:
    entries = value if isinstance(value, list | tuple) else [value]
    return [{"path": entry} if isinstance(entry, str) else entry for entry in entries]


def _usable(spec: SourceSpec) -> SourceSpec:
    if not spec.path:
        raise ValueError("give a path")
    if is_url(spec.path):
        check_url(spec.path, has_token=spec.token_env is not None)
    return spec


SourceList = Annotated[tuple[Annotated[SourceSpec, AfterValidator(_usable)], ...], BeforeValidator(_as_tables)]


class Sources(_Section):
    forecasts: SourceList = ()
    bids: SourceList = ()
    generators: SourceList = ()
    branches: SourceList = ()
    actuals: SourceList = ()
    meters: SourceList = ()
    energy: SourceList = ()

    @field_validator("energy")
    @classmethod
    def _asked_for_whole(cls, specs: tuple[SourceSpec, ...]) -> tuple[SourceSpec, ...]:
        if any(is_url(spec.path) and names_span(spec.path) for spec in specs):
            raise ValueError("a limit counts from its start, however long ago: take {start} and {end} out of the URL")
        return specs

    def of(self, table: str) -> tuple[SourceSpec, ...]:
        """Responses have no source: only providers send them."""
        return getattr(self, table, ())


class ProviderSettings(Channel):
    """A party with a folder of its own, which holds in/ and out/."""

    model_config = ConfigDict(str_strip_whitespace=True)

    name: Text
    folder: Text
    format: Literal["csv", "iec62325"] = "csv"  # of what goes to out/
    url: str | None = None  # each order is also posted here
    eic: MarketCode | None = None  # its name in IEC 62325 documents

    @model_validator(mode="after")
    def _usable_url(self) -> Self:
        if self.url is not None:
            check_url(self.url, has_token=self.token_env is not None)
            if names_span(self.url):
                raise ValueError("a provider's URL is the same for every order: take {start} and {end} out of it")
        return self

    @property
    def path(self) -> str:
        """Its folder, spelled alike on every system."""
        return posixpath.normpath(self.folder.replace("\\", "/"))

    @property
    def source(self) -> SourceSpec:
        """Its in/, as a source."""
        shared = {name: getattr(self, name) for name in Channel.model_fields}
        return SourceSpec(path=f"{self.path}/in", provider=self.name, **shared)


class OwnExpectation(_Section):
    """One of Great Expectations' tests of single rows. Further keys are its arguments."""

    model_config = ConfigDict(extra="allow")

    type: Text
    table: Literal["bids", "forecasts", "generators", "branches", "actuals", "meters", "energy"] = "bids"
    where: dict[str, str | int] = {}
    on_failure: Literal["reject", "warn", "stop"] = "reject"
    message: Text | None = None


class Settings(_Section):
    name: Text = "market"
    timezone: str = "UTC"
    interval_minutes: Annotated[Whole, Field(ge=1)] = 15
    look_ahead: Annotated[Whole, Field(ge=1, le=limits.MAX_LOOK_AHEAD)] = 4
    gate_closure_minutes: Annotated[Whole, Field(ge=0, le=_WEEK_MINUTES)] = 15
    currency: Text = "EUR"
    value_of_lost_load: Annotated[Number, Field(gt=0, le=1e9)] = 10_000.0
    model: Literal["embedded", "exogenous", "sequential", "common"] = "embedded"
    pricing: Literal["pay_as_bid", "pay_as_clear"] = "pay_as_bid"
    scarcity_price_cap: Annotated[Number, Field(ge=0)] = 1_000.0
    max_hold_minutes: Annotated[Whole, Field(ge=0, le=_WEEK_MINUTES)] = 60
    # A market whose gate closes as the interval begins still needs time to clear.
    deadline_seconds: Annotated[Number, Field(gt=0)] = Field(
        default_factory=lambda given: 20.0 * (given["gate_closure_minutes"] or given["interval_minutes"])
    )
    scenarios: Annotated[Whole, Field(ge=1, le=100)] = 1
    scenario_seed: Annotated[Whole, Field(ge=0)] = 0
    correct_forecasts: Annotated[bool, Field(strict=True)] = False
    confidence: Annotated[Number, Field(ge=0.5, lt=1)] | None = None  # that limits hold despite forecast error
    compensate_dso: Annotated[bool, Field(strict=True)] = False  # the TSO pays each DSO any rise in its bill
    energy_settlement: Literal["nodal", "redispatch"] = "nodal"
    shortfall_penalty: Annotated[Number, Field(ge=0, le=1e9)] = 0.0  # per MWh that was ordered and not delivered
    eic: MarketCode | None = None  # the market operator's name in IEC 62325 documents
    area_eic: MarketCode | None = None  # and that of its area
    transmission: TransmissionSettings | None = None
    feeder: tuple[FeederSettings, ...] = ()
    provider: tuple[ProviderSettings, ...] = ()
    sources: Sources = Sources()
    expectation: tuple[OwnExpectation, ...] = ()

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str) -> str:
        try:
            zoneinfo.ZoneInfo(name)
        except (KeyError, ValueError, OSError):
            hint = nearest(name, sorted(zoneinfo.available_timezones())) or ' Use a name such as "Europe/Berlin".'
            raise ValueError(f'"{name}" is not a time zone.{hint}') from None
        return name

    @field_validator("interval_minutes")
    @classmethod
    def _fits_the_clock(cls, minutes: int) -> int:
        if 60 % minutes and (minutes % 60 or 1440 % minutes):
            raise ValueError(f"{minutes} must divide an hour (5, 15, 30, 60), or be whole hours that divide a day")
        return minutes

    @field_validator("feeder", "provider", "expectation", mode="before")
    @classmethod
    def _listed(cls, value: object) -> object:
        return [value] if isinstance(value, dict) else value  # [feeder] written for [[feeder]]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.correct_forecasts and not self.sources.actuals:
            raise ValueError("correct_forecasts needs measurements: add actuals under [sources]")
        if self.confidence and not self.sources.actuals:
            raise ValueError("confidence needs measurements, to know past forecast errors: add actuals under [sources]")
        if self.transmission is None:
            if not self.feeder:
                raise ValueError("the market has no grid: add a [[feeder]], or [transmission]")
            if self.sources.generators:
                raise ValueError("generators are the transmission grid's: add [transmission], or take that source out")
            if any(feeder.head_voltage_pu == "coupled" for feeder in self.feeder):
                raise ValueError('head_voltage_pu = "coupled" needs [transmission]: add it, or give a number')
        return self

    @classmethod
    def model_validate_json(cls, json_data: str | bytes | bytearray, **options: Any) -> Self:
        """The settings that were stored with a run. A key that was added since takes its default."""
        try:
            return super().model_validate_json(json_data, **options)
        except ValidationError as error:
            # To ignore a later release's key would be to clear another market than the one that was stored.
            place = ".".join(map(str, error.errors()[0]["loc"])) or "JSON"
            raise InputError(
                f'This flexclear cannot read the settings that were stored with the run, at "{place}". '
                "If a later release cleared it, upgrade flexclear."
            ) from None

    @property
    def feeders(self) -> tuple[FeederSettings, ...]:
        return self.feeder

    @property
    def providers(self) -> tuple[ProviderSettings, ...]:
        return self.provider

    def misspelt_provider(self, name: str) -> str | None:
        """A warning, if a name differs from that of a [[provider]] only in its capitals."""
        for provider in self.providers:
            if name != provider.name and name.casefold() == provider.name.casefold():
                return f'"{name}" is not the [[provider]] "{provider.name}", so it gets no orders. Spell them alike.'
        return None

    @property
    def has_meters(self) -> bool:
        """Whether readings can come: from a source, or from a provider's folder."""
        return bool(self.sources.meters or self.providers)

    @property
    def networks(self) -> dict[str, TransmissionSettings | FeederSettings]:
        """Those that have a grid file."""
        above = {TRANSMISSION: self.transmission} if self.transmission else {}
        return above | {feeder.name: feeder for feeder in self.feeder}

    @property
    def interval(self) -> timedelta:
        return timedelta(minutes=self.interval_minutes)

    @property
    def gate_closure(self) -> timedelta:
        return timedelta(minutes=self.gate_closure_minutes)

    @property
    def hours(self) -> float:
        return self.interval_minutes / 60


def nearest(word: str, known: list[str]) -> str:
    """A sentence that suggests the known word nearest to a mistyped one, or nothing."""
    by_case = {name.casefold(): name for name in known}
    close = difflib.get_close_matches(word.casefold(), by_case, n=1)
    close = close or [name for name in by_case if len(word) > 2 and word.casefold() in name]
    return f' Did you mean "{by_case[close[0]]}"?' if close else ""


def load_settings(folder: str | Path) -> Settings:
    """Reads a market's settings. Raises InputError with every fault in them."""
    from flexclear.data_lake.config.toml_text import parse_toml

    path = Path(folder) / FILE
    if not path.is_file():
        misnamed = (Path(folder) / f"{FILE}.txt").is_file()
        remedy = (
            f"Rename {FILE}.txt to {FILE}."
            if misnamed
            else "Give a market's folder, or make one with `flexclear init`."
        )
        raise InputError(f"There is no {FILE} in {folder}. {remedy}")
    try:
        with path.open("rb") as stream:
            data = stream.read(_MAX_BYTES + 1)
    except OSError as error:
        raise InputError(Problem(f"cannot be read: {error.strerror}.", FILE)) from None
    if len(data) > _MAX_BYTES:
        raise InputError(Problem(f"is larger than the limit of {_MAX_BYTES // 10**6} MB.", FILE))

    document = parse_toml(data, FILE)
    faults = [*control_characters(document), *repeated_names(document), *_uncoupled(document)]
    own_name = CONTROL.sub("", Path(folder).resolve().name).strip()
    try:
        settings = Settings.model_validate({"name": own_name or "market"} | document)
        own = [network.grid for network in settings.networks.values()]
        own += [spec.path for _, specs in settings.sources for spec in specs if not is_url(spec.path)]
        faults = faults or list(misplaced_folders(Path(folder), {p.name: p.path for p in settings.providers}, own))
    except ValidationError as error:
        # The deadline's default is not worked out after an earlier fault, which is no fault of its own.
        faults += [_explain(fault) for fault in error.errors() if fault["type"] != "default_factory_not_called"]
    if faults:
        raise InputError(
            Problem(fault if fault[-1] in ".?" else f"{fault}.", FILE, code="settings") for fault in faults
        )
    return settings


def _uncoupled(document: dict[str, Any]) -> list[str]:
    feeders = enumerate(listed_tables(document, "feeder"), 1) if TRANSMISSION in document else ()
    return [f"feeder[{number}].pcc_bus is missing. Add it" for number, feeder in feeders if "pcc_bus" not in feeder]


def _section(path: tuple[str, ...]) -> type[BaseModel]:
    sections: dict[tuple[str, ...], type[BaseModel]] = {
        (): Settings,
        ("transmission",): TransmissionSettings,
        ("feeder",): FeederSettings,
        ("feeder", "anticipated_share"): Shares,
        ("provider",): ProviderSettings,
        ("sources",): Sources,
    }
    return sections.get(path, SourceSpec)


def _explain(fault: Any) -> str:
    """One of pydantic's errors, in the file's own terms."""

    def place(location: tuple[str | int, ...]) -> str:
        return "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in location).lstrip(".")

    location = fault["loc"]
    if fault["type"] == "extra_forbidden":
        key, parent = location[-1], location[:-1]
        known = list(_section(tuple(part for part in parent if isinstance(part, str))).model_fields)
        if parent and key in Settings.model_fields:
            hint = " It belongs at the top of the file, above the first [section]."
        else:
            hint = nearest(key, known) or f" The keys are {', '.join(known)}"
        return f'unknown key "{key}"{f" in {place(parent)}" if parent else ""}.{hint}'
    if fault["type"] == "missing":
        return f"{place(location)} is missing. Add it"
    message = re.sub(r"^Value error, ", "", fault["msg"]).replace("Input should", "it should")
    if fault["type"] == "model_type":
        message = "it should be a table of keys"
    elif fault["type"] == "tuple_type":
        message = "it should be a list, in [square brackets]"
    elif fault["type"] != "value_error" and isinstance(fault["input"], str | int | float) and location[0] != "sources":
        message += f", not {fault['input']!r}"
    return f"{place(location)}: {message}" if location else message
