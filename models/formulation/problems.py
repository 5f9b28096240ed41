"""The TSO's problem over a window, as a mixed-integer linear program. Numbers in brackets are the paper's equations."""

import pyomo.core as pyo

from flexclear.models.formulation.dso_optimality import (
    Duals,
    add_bid_complementarity,
    add_dso_stationarity,
    add_limit_complementarity,
    add_logic_cuts,
)
from flexclear.models.formulation.purchases import (
    add_bid_shapes,
    add_compensation,
    add_dso_purchases,
    add_energy_limits,
    add_feeder_limits,
    add_one_direction_per_bus,
    add_remaining_bids,
    changes_in_demand,
    flexibility_cost,
    minimise_dso_cost,
)
from flexclear.models.formulation.transmission import (
    add_power_balance,
    describe_periods,
    minimise_operating_cost,
    transmission_model,
)
from flexclear.models.tso.linear_window import LinearWindow


def embedded_problem(linear: LinearWindow, limit_prices: Duals) -> pyo.ConcreteModel:
    """The TSO's problem with each DSO's optimum inside it, (4). The DSOs' duals may reach at least `limit_prices`."""
    model = transmission_model(linear)  # (2), (3e), (3h), (3i)
    add_remaining_bids(model, linear)  # (4g)
    add_dso_purchases(model, linear)  # (4h), (5c), (5d)
    add_bid_shapes(model, linear)
    add_feeder_limits(model, linear)  # (1h) to (1j), (5b)
    add_energy_limits(model, linear)
    add_dso_stationarity(model, linear, limit_prices)  # (6b) to (6h)
    add_limit_complementarity(model, linear)  # (6i) to (6r)
    add_bid_complementarity(model, linear)  # (6s), (6t)
    add_logic_cuts(model, linear)  # as (9d)
    add_one_direction_per_bus(model, linear)  # (6u)
    add_power_balance(model, linear, changes_in_demand(model, linear))  # (4b), (4c)
    minimise_operating_cost(model, flexibility_cost(model, linear) + add_compensation(model, linear))  # (4a)
    return model


def dso_problems(linear: LinearWindow) -> pyo.ConcreteModel:
    """Each DSO's own problem, (1), side by side: all that there is in a market with no transmission."""
    model = pyo.ConcreteModel()
    describe_periods(model, linear)
    add_remaining_bids(model, linear)
    add_dso_purchases(model, linear)  # (5c), (5d)
    add_feeder_limits(model, linear)  # (1h) to (1j)
    add_energy_limits(model, linear)
    minimise_dso_cost(model, linear)  # (1a)
    return model


def single_level_problem(linear: LinearWindow) -> pyo.ConcreteModel:
    """The TSO's problem when no DSO reacts inside it, (3).

    The design decides what `linear` holds. An exogenous TSO sees no feeder limits, and only the part of each bid that
    it expects the DSO to leave. A sequential one finds the DSO's purchases made. A common buyer has all of both.
    """
    model = transmission_model(linear)  # (2), (3e), (3h), (3i)
    add_remaining_bids(model, linear)  # (3f), (3g)
    add_bid_shapes(model, linear)
    add_feeder_limits(model, linear)  # (1h) to (1j)
    add_energy_limits(model, linear)
    add_one_direction_per_bus(model, linear)  # (3k)
    add_power_balance(model, linear, changes_in_demand(model, linear))  # (3b), (3c)
    minimise_operating_cost(model, flexibility_cost(model, linear))  # (3a)
    return model
