from support.scratch import FORECASTS, forecast, stamp
from support.times import at

from flexclear.tasks.forecasting import verify


def test_a_check_with_outages_has_the_fingerprint_that_release_1_stored(market):
    generators = [
        "generator,bus,p_max_mw,price,start,issued_at",
        f"G1,,0,,{stamp(0)},{stamp(1)}",
        f"peaker,3,12.5,90,{stamp(0)},",
        "G2,,,55,,",
    ]
    branches = [
        "network,from_bus,to_bus,circuit,rating_mva,in_service,start",
        f"transmission,1,3,,,false,{stamp(0)}",
        f"town,2,1,1,12,,{stamp(0)}",
    ]
    source = market.tables(actuals=[FORECASTS, forecast(0, 5)], generators=generators, branches=branches).source()
    events = verify.Verifier(source, None)._events(at(0))
    assert verify._fingerprint(source.actuals.values(at(0)), events, []) == "f4fc8614a9710197b0f9c1f2beb686bd"
