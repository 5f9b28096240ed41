"""market.toml: what it may say, and how it is read."""

import difflib
import re
import zoneinfo
from collections.abc import Iterator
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
from flexclear.data_lake.config.source_spec import SourceSpec
from flexclear.data_lake.config.url_template import check_url, is_url
from flexclear.data_lake.errors import InputError, Problem

FILE = "market.toml"
TRANSMISSION = "transmission"
_MAX_BYTES = 5_000_000
_WEEK_MINUTES = 7 * 24 * 60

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


VoltageLimits = Annotated[tuple[Number, Number], AfterValidator(_rising)]


class _Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", str_strip_whitespace=True)


class TransmissionSettings(_Section):
    grid: Text
    voltage_limits_pu: VoltageLimits | None = None


class Shares(_Section):
    turn_up: Share = 0.0
    turn_down: Share = 0.0


class FeederSettings(_Section):
    name: Text
    grid: Text
    pcc_bus: Whole
    head_voltage_pu: float | Literal["coupled"] | None = None
    voltage_limits_pu: VoltageLimits | None = None
    anticipated_share: Shares | Literal["learned"] = "learned"

    @field_validator("name")
    @classmethod
    def _not_reserved(cls, name: str) -> str:
        if name.casefold() == TRANSMISSION:
            raise ValueError(f'"{TRANSMISSION}" is the transmission network; give the feeder another name')
        return name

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


class OwnExpectation(_Section):
    """One of Great Expectations' tests of single rows. Further keys are its arguments."""

    model_config = ConfigDict(extra="allow")

    type: Text
    table: Literal["bids", "forecasts", "generators", "branches", "actuals"] = "bids"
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
    transmission: TransmissionSettings
    feeder: tuple[FeederSettings, ...] = ()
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

    @field_validator("feeder", "expectation", mode="before")
    @classmethod
    def _listed(cls, value: object) -> object:
        return [value] if isinstance(value, dict) else value  # [feeder] written for [[feeder]]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.correct_forecasts and not self.sources.actuals:
            raise ValueError("correct_forecasts needs measurements: add actuals under [sources]")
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
    def networks(self) -> dict[str, TransmissionSettings | FeederSettings]:
        return {TRANSMISSION: self.transmission} | {feeder.name: feeder for feeder in self.feeder}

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

    document = {"name": Path(folder).resolve().name or "market"} | parse_toml(data, FILE)
    faults = list(_repeated_feeders(document))
    try:
        settings = Settings.model_validate(document)
    except ValidationError as error:
        # The deadline's default is not worked out after an earlier fault, which is no fault of its own.
        faults += [_explain(fault) for fault in error.errors() if fault["type"] != "default_factory_not_called"]
    if faults:
        raise InputError(
            Problem(fault if fault[-1] in ".?" else f"{fault}.", FILE, code="settings") for fault in faults
        )
    return settings


def _repeated_feeders(document: dict[str, Any]) -> Iterator[str]:
    feeders = document.get("feeder")
    seen = set()
    for feeder in feeders if isinstance(feeders, list) else ():
        name = feeder.get("name") if isinstance(feeder, dict) else None
        if isinstance(name, str):
            if name.strip().casefold() in seen:
                yield f'two feeders are named "{name}". Give each its own name'
            seen.add(name.strip().casefold())


def _section(path: tuple[str, ...]) -> type[BaseModel]:
    sections: dict[tuple[str, ...], type[BaseModel]] = {
        (): Settings,
        ("transmission",): TransmissionSettings,
        ("feeder",): FeederSettings,
        ("feeder", "anticipated_share"): Shares,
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
