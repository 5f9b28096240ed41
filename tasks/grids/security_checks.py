"""Checks that the transmission grid has what `contingencies` and AC physics ask of it."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from flexclear.data_lake.config.settings import FILE, TransmissionSettings
from flexclear.data_lake.decoding.messages import quoted
from flexclear.data_lake.errors import InputError, Problem
from flexclear.data_lake.grids.topology import running_units
from flexclear.data_lake.schemas.grid_tables import GridTables
from flexclear.models.network.angle_limits import can_be_met
from flexclear.tasks.grids.build import angle_limits, circuits_between, is_switch
from flexclear.tasks.grids.by_name import unnamed_outages


def unknown_outages(tables: GridTables, settings: TransmissionSettings) -> Iterator[Problem]:
    for text in unnamed_outages(settings):
        message = (
            f"transmission.contingencies: {quoted(text)} is not two buses of the grid. Write their numbers or names, "
            'as "12-15", "North - South", or "42-49/2" for a circuit.'
        )
        yield Problem(message, FILE, code="unknown_branch")
    for one, other, circuit in settings.listed_outages:
        try:
            circuits = circuits_between(tables, one, other, circuit)
        except InputError as error:
            yield Problem(f"transmission.contingencies: {error}", FILE, code="unknown_branch")
            continue
        if is_switch(tables.branches.iloc[circuits]).any():
            message = (
                f"transmission.contingencies: branch {one}-{other} is a switch, or a line of no impedance, whose "
                "opening cannot be studied. Name a line or a transformer."
            )
            yield Problem(tables.named(message), FILE, code="unknown_branch")


def lacking_for_security(
    tables: GridTables, settings: TransmissionSettings, rated_elsewhere: bool
) -> Iterator[Problem]:
    """Warnings of data that the linear model can do without."""
    units = tables.generators[running_units(tables)]
    if settings.physics == "ac" and not (units["q_min_mvar"] < units["q_max_mvar"]).any():
        message = (
            'no generator has a range of reactive power, so with physics = "ac" every interval will be insecure. '
            "Give the units reactive limits."
        )
        yield Problem(message, settings.grid, code="no_reactive_power", severity="warning")
    branches = tables.branches.dropna(subset="shift_degree")  # one that is out may be switched in
    if settings.physics == "ac" and (limits := angle_limits(branches)) is not None:
        for one in branches[~can_be_met(limits, branches["shift_degree"].to_numpy())].head(1).itertuples():
            message = (
                f"the angle limits of {one.element} leave out {one.shift_degree:g}°, its angle with no flow, so they "
                "are not held, and nor are any others like them. Widen them, or write 0 for both."
            )
            yield Problem(
                message, settings.grid, int(one.row) if pd.notna(one.row) else None, "grid_ignored", "warning"
            )
    rated = np.isfinite(tables.branches[["rating_from_mva", "rating_to_mva"]].to_numpy(float)).any()
    if settings.contingencies and not (rated or rated_elsewhere):
        message = (
            "no branch has a rating, so contingencies secures nothing. Give ratings here, or in the branches table."
        )
        yield Problem(message, settings.grid, code="no_ratings", severity="warning")
