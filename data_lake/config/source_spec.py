"""One entry under [sources]: where a table is, and what its file does not say."""

import codecs
import re
from numbers import Real
from typing import Annotated, Any, Literal
from zoneinfo import ZoneInfo

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, field_validator, model_validator


def _number_or_name(value: Any) -> Any:
    if isinstance(value, str) and value.strip():
        return int(value) if re.fullmatch(r"\s*[+-]?[0-9]{1,15}\s*", value) else value.strip()
    if not (isinstance(value, Real) and value % 1 == 0):
        raise ValueError(f"give a bus's number, or its name in quotes, not {value!r}")
    return value


Bus = Annotated[int | str, BeforeValidator(_number_or_name)]


class Resource(BaseModel):
    """Where a resource is connected. A bare number or name stands for its bus."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    bus: Bus
    network: str | None = None
    kind: str | None = None
    provider: str | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_bus(cls, value: Any) -> Any:
        return {"bus": value} if isinstance(value, int | str) else value


class Channel(BaseModel):
    """What a source and a provider have in common: how their files are read, and how their URL is called."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    # Constants, for a column that the file lacks or a cell that it leaves empty.
    network: str | None = None
    bus: Bus | None = None
    kind: str | None = None
    direction: str | None = None

    columns: dict[str, str] = {}  # our name -> the file's header
    resources: dict[str, Resource] = {}
    convention: Literal["flexclear", "entsoe"] | None = None  # whose "up" and "down", and whose sign of down prices

    timezone: str | None = None
    date_order: Literal["day_first", "month_first"] | None = None
    resolution_minutes: int | None = Field(default=None, ge=1, le=1440)  # how long a row without an end holds
    stamps: Literal["start", "end"] | None = None  # which end of its interval a row's one time marks
    first_period: Literal[0, 1] | None = None  # the number of a day's first period
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    sheet: str | None = None
    records: str | None = None  # where the rows are in nested JSON, as "result.records"

    # For a URL.
    token_env: str | None = Field(
        default=None, pattern=r"^[A-Za-z_][A-Za-z0-9_]*$"
    )  # the variable that holds the token
    token_header: str | None = Field(
        default=None, pattern=r"^[A-Za-z0-9_-]+$"
    )  # default: Authorization, as a bearer token
    timeout_seconds: float = Field(default=20.0, gt=0, le=3600)
    retries: int = Field(default=3, ge=0, le=10)

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, value: str | None) -> str | None:
        try:
            ZoneInfo("UTC" if value is None else value)
        except (KeyError, ValueError, OSError):
            raise ValueError(f'"{value}" is not a time zone. Use a name such as "Europe/Berlin" or "UTC"') from None
        return value

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, value: str | None) -> str | None:
        try:
            "a".encode(codecs.lookup("utf-8" if value is None else value).name)
        except (LookupError, ValueError):
            raise ValueError(f'"{value}" is not an encoding. Use a name such as "cp1252" or "utf-16"') from None
        return value


class SourceSpec(Channel):
    """A file, glob or URL, with how to read it. A bare string stands for its path."""

    path: str
    provider: str | None = None  # a constant, as `network` is
    series: str | tuple[str, ...] | None = None  # several of one kind are added up
    where: dict[str, str | int] = {}  # the file's header -> the value of the rows to take
    scale: float = 1.0

    @model_validator(mode="before")
    @classmethod
    def _from_path(cls, value: Any) -> Any:
        return {"path": value} if isinstance(value, str) else value

    @property
    def wanted_series(self) -> tuple[str, ...]:
        return (self.series,) if isinstance(self.series, str) else self.series or ()
