"""Payment for delivery and the carrying of fractions of a cent, against figures worked out by hand."""

import random
from decimal import Decimal
from fractions import Fraction

import pytest

from flexclear.models.settlement.carry import Carry
from flexclear.models.settlement.delivery import Order, Reading, assess
from flexclear.models.settlement.ledger import TSO, Line, Party, to_cents

MILL, TOWN = Party("provider", "Mill"), Party("dso", "dso:town")


def payment(mwh, price, buyer=TSO, provider=MILL, bid_id="b"):
    return Line(buyer, provider, "flexibility", to_cents(mwh * price), mwh * price, mwh, price, "town", 2, bid_id)


def order(mw, price, direction="turn_down", refusal=None, buyer=TSO):
    return Order(payment(mw, price, buyer), direction, mw, refusal)


def added(orders, reading, penalty=11):
    lines = [line for found in assess(orders, reading, 1.0, penalty) for line in found.lines]
    assert all(line.payer == MILL for line in lines)
    return [(line.payee.name, line.item, line.amount) for line in lines]


@pytest.mark.parametrize(("direction", "sign"), [("turn_down", 1), ("turn_up", -1)])
@pytest.mark.parametrize(("metered", "settled"), [(7, 14), (8, 14), (9, -4), (10, -22), (11, -33)])
def test_the_example_of_the_uftp_specification_and_its_mirror(direction, sign, metered, settled):
    lines = added([order(2, 7, direction)], Reading(sign * metered, sign * 10))
    assert 14 - sum(amount for *_, amount in lines) == settled


def test_two_buyers_share_a_shortfall_by_size():
    assert added([order(3, 10), order(1, 20, buyer=TOWN)], Reading(8, 10)) == [
        ("tso", "undelivered", 15),
        ("tso", "penalty", Decimal("16.50")),
        ("dso:town", "undelivered", 10),
        ("dso:town", "penalty", Decimal("5.50")),
    ]


@pytest.mark.parametrize(
    ("refusal", "reading", "penalty"),
    [
        ("in_time", Reading(9, 10), 0),
        ("in_time", Reading(7, 10), 0),  # delivered all the same
        ("late", Reading(9, 10), 22),
        ("late", Reading(7, 10), 0),
        ("late", None, 0),
    ],
)
def test_what_is_refused_is_never_paid_and_bears_the_penalty_only_if_refused_late(refusal, reading, penalty):
    lines = added([order(2, 7, refusal=refusal), order(1, 5, buyer=TOWN)], reading)
    assert lines == [("tso", "undelivered", 14), *[("tso", "penalty", penalty)] * bool(penalty)]


@pytest.mark.parametrize(("metered", "short"), [(8, []), (9, ["tso"]), (7, ["dso:town"])])
def test_opposite_orders_on_one_meter_are_judged_by_their_sum(metered, short):
    lines = added([order(3, 10), order(1, 10, "turn_up", buyer=TOWN)], Reading(metered, 10), penalty=0)
    assert lines == [(buyer, "undelivered", 10) for buyer in short]


def test_a_provider_that_pays_for_its_order_pays_only_for_what_it_took():
    assert added([order(2, -7, "turn_up")], Reading(11, 10)) == [("tso", "undelivered", -7), ("tso", "penalty", 11)]


def test_the_part_of_an_interval_with_no_reading_is_paid_as_ordered():
    assert added([order(2, 7)], Reading(10, 10, share=0.25)) == [("tso", "undelivered", 3.5), ("tso", "penalty", 5.5)]


def test_binary_noise_is_no_shortfall():
    assert added([order(0.2, 7)], Reading(0.1, 0.3)) == []


@pytest.mark.parametrize("seed", range(5))
def test_an_account_is_within_half_a_cent_of_the_exact_sum_after_every_interval(seed):
    draw, carry = random.Random(seed), Carry({})
    providers = [Party("provider", name) for name in "AB"]
    exact, paid = dict.fromkeys(providers, Fraction()), dict.fromkeys(providers, Fraction())
    for _ in range(200):
        lines = []
        for provider in draw.choices(providers, k=3):
            watts, price = draw.randint(1, 2000), draw.randint(-20, 90)
            lines.append(payment(watts / 12e6, price, draw.choice([TSO, TOWN]), provider))
            exact[provider] += Fraction(watts * price, 12_000_000)
        for line in (*lines, *carry.settle(lines)):
            paid[line.payee] += Fraction(line.amount)
        assert max(abs(paid[one] - exact[one]) for one in providers) <= Fraction(50_001, 10**7)
