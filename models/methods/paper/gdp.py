"""The embedded model as the paper's generalised disjunctive program, (10), solved in one piece by SCIP.

Each DSO's problem (5) is replaced by its optimality conditions (6), on the feeder's full network equations. The
multipliers have no upper bound, and each complementary pair is a disjunction.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.gdp import Disjunction
from scipy import sparse

from flexclear.models.dso.block import Block
from flexclear.models.formulation.purchases import (
    activated,
    add_bid_shapes,
    add_compensation,
    add_remaining_bids,
    bought,
    changes_at,
    flexibility_cost,
    markets,
    open_to_dso,
    opposing_bids,
)
from flexclear.models.formulation.transmission import (
    Change,
    add_power_balance,
    minimise_operating_cost,
    transmission_model,
)
from flexclear.models.methods.paper.feeder_equations import FeederEquations, feeder_equations
from flexclear.models.methods.paper.indicators import solve_with_indicators
from flexclear.models.methods.paper.reading import buying_nothing, read_purchases, refuse_energy_limits
from flexclear.models.solver.context import SolveContext
from flexclear.models.tso.linear_window import LinearWindow, Purchases

# The DSO's scaled prices start at 10⁻⁵. Times this, the least of them is well clear of the solver's tolerance.
_PRICE_SCALE = 1000.0


def solve(linear: LinearWindow, context: SolveContext) -> Purchases:
    refuse_energy_limits(linear, "gdp")
    model = disjunctive_problem(linear)
    found = solve_with_indicators(model, context)
    if found.values is None:
        return buying_nothing(linear, found.lower_bound)
    values = found.values
    return read_purchases(
        model, linear, lambda variable: values.get(id(variable), 0.0), found.lower_bound, found.finished
    )


def disjunctive_problem(linear: LinearWindow) -> pyo.ConcreteModel:
    """The TSO's problem with every DSO's reaction inside it, (10)."""
    model = transmission_model(linear)  # (2), (3e), (3h), (3i)
    add_remaining_bids(model, linear)
    add_bid_shapes(model, linear)
    changes: list[Change] = []
    for place, market, block in markets(model, linear):
        if len(block.h):
            network = feeder_equations(linear.feeders[place])
            add_shared_bids(market, block)  # (4g), (4h), (5c), (5d)
            add_feeder_network(market, block, network)  # (1b) to (1j), (5b)
            add_stationarity(market, block, network)  # (6b) to (6h)
            add_complementarity(market)  # (6i) to (6t), as (9a), (9b) and (10d) to (10h)
            add_propositions(market, network)
            start_with_an_idle_dso(market)
            changes.append(Change(place.period, linear.pcc_node(place), market.change_in_import))  # (4c)
        else:  # no limit can bind, so the DSO buys nothing
            changes += changes_at(model, linear, place)
        add_direction_disjunctions(market, block)  # (10c)
    add_power_balance(model, linear, changes)  # (4b)
    minimise_operating_cost(model, flexibility_cost(model, linear) + add_compensation(model, linear))  # (10a)
    return model


def _times(matrix: sparse.sparray, vector: Mapping[int, Any] | Sequence[Any]) -> list[Any]:
    """matrix·vector, as one expression for each row."""
    rows = sparse.csr_array(matrix)
    columns, values = rows.indices.tolist(), rows.data.tolist()
    return [
        pyo.quicksum(values[entry] * vector[columns[entry]] for entry in range(first, end))
        for first, end in zip(rows.indptr[:-1], rows.indptr[1:], strict=True)
    ]


def add_shared_bids(market: pyo.Block, block: Block) -> None:
    """The DSO may buy what the TSO leaves of any divisible bid. `unsold_mw` is what neither takes."""
    open_to_dso(market, ~block.closed_to_dso & (block.left > 0))
    market.unsold_mw = pyo.Var(market.dso_bids, bounds={bid: market.dso_mw[bid].bounds for bid in market.dso_bids})
    market.shared_bid = pyo.Constraint(market.dso_bids)
    for bid, unsold in market.unsold_mw.items():
        market.shared_bid[bid] = activated(market, bid) + unsold == unsold.ub


def add_feeder_network(market: pyo.Block, block: Block, network: FeederEquations) -> None:
    u = bought(market, block)
    market.state = pyo.Var(range(network.jacobian.shape[1]))
    market.node_balance = pyo.ConstraintList()
    for sent, drawn in zip(_times(network.jacobian, market.state), _times(network.demand, u), strict=True):
        market.node_balance.add(sent + drawn == 0)

    market.room = pyo.Var(range(len(network.room)), bounds=lambda _, row: (0.0, float(network.most_room[row]) + 1.0))
    market.limits = pyo.ConstraintList()
    used = zip(_times(network.limits, market.state), _times(network.ignored, u), strict=True)
    for row, (moved, ignored) in enumerate(used):
        market.limits.add(moved - ignored + market.room[row] == float(network.room[row]))

    at_head = _times(sparse.csr_array(network.at_head[None]), u)[0]
    market.change_in_import = pyo.Expression(expr=_times(network.to_import, market.state)[0] + at_head)


def add_stationarity(market: pyo.Block, block: Block, network: FeederEquations) -> None:
    """The DSO's answer does not depend on a limit that the others imply, so that one needs no multiplier."""
    rows = np.flatnonzero(network.needed)
    market.node_price = pyo.Var(range(network.jacobian.shape[0]))  # λ and Π
    market.limit_price = pyo.Var(rows.tolist(), domain=pyo.NonNegativeReals)  # D1 to D10
    market.rent = pyo.Var(list(market.dso_bids), domain=pyo.NonNegativeReals)  # D11 and D12
    market.loss = pyo.Var(list(market.dso_bids), domain=pyo.NonNegativeReals)  # for y ≥ 0, which (6g) and (6h) lack
    limit_prices = list(market.limit_price.values())

    market.stationarity = pyo.ConstraintList()
    by_state = _times(network.jacobian.T, market.node_price), _times(network.limits[rows].T, limit_prices)
    for of_balances, of_limits in zip(*by_state, strict=True):  # (6e), (6f)
        market.stationarity.add(of_balances + of_limits == 0)
    at_node, ignored = _times(network.demand.T, market.node_price), _times(network.ignored[rows].T, limit_prices)
    for bid in market.dso_bids:  # (6g), (6h)
        at = market.bids.ord(bid) - 1
        price = _PRICE_SCALE * float(block.dso_price[at])
        market.stationarity.add(price + at_node[at] - ignored[at] + market.rent[bid] - market.loss[bid] == 0)


def add_complementarity(market: pyo.Block) -> None:
    """Each disjunction is named for its first side."""
    market.tight = _either_is_zero(market.room, market.limit_price)
    market.used_up = _either_is_zero(market.unsold_mw, market.rent)
    market.left_alone = _either_is_zero(market.dso_mw, market.loss)


def _either_is_zero(slack: pyo.Var, multiplier: pyo.Var) -> Disjunction:
    return Disjunction(list(multiplier), rule=lambda _, *index: [[slack[index] <= 0], [multiplier[index] <= 0]])


def add_propositions(market: pyo.Block, network: FeederEquations) -> None:
    """Logic that cuts off no solution and saves search, as (9d) does.

    The DSO buys a bid only if a limit that the bid eases is tight. A bid with a loss has no rent, nor the reverse.
    """

    def holds(disjunction: Disjunction) -> pyo.Var:
        return disjunction.disjuncts[0].binary_indicator_var

    market.propositions = pyo.ConstraintList()
    for bid, left_alone in market.left_alone.items():
        at = market.bids.ord(bid) - 1
        reasons = [holds(tight) for row, tight in market.tight.items() if network.eases[row, at]]
        market.propositions.add(holds(left_alone) + sum(reasons) >= 1)
        market.propositions.add(holds(left_alone) + holds(market.used_up[bid]) <= 1)


def start_with_an_idle_dso(market: pyo.Block) -> None:
    """A first solution for the solver to complete: the TSO can always buy all that a feeder needs itself."""
    for disjunctions, first_side in ((market.tight, False), (market.used_up, False), (market.left_alone, True)):
        for disjunction in disjunctions.values():
            disjunction.disjuncts[0].indicator_var.set_value(first_side)


def add_direction_disjunctions(market: pyo.Block, block: Block) -> None:
    sides = opposing_bids(block)
    market.one_direction = Disjunction(
        list(sides), rule=lambda _, node: [[sum(activated(market, bid) for bid in bids) <= 0] for bids in sides[node]]
    )
