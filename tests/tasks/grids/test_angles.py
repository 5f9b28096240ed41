"""A phase shift is the same after a whole turn."""

import numpy as np
import pytest
from support.sample_grids import case, feeder_of, one_hour

from flexclear.models.physics.operating_point import feeder_state


def shifted(degrees):
    """Branches 1 and 5 are in parallel, from 10 to 20 and back. Branches 2, 4 and 3 go round 20, 30, 45."""
    return case(f"mpc.branch(:, 10) = [{'; '.join(map(str, degrees))}]; mpc.branch(4, 11) = 1; mpc.branch(:, 6) = 0;")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("degrees", "same"),
    [
        ([330, 0, 0, 0, 30], [0, 0, 0, 0, 0]),
        ([390, 0, 0, 0, -30], [0, 0, 0, 0, 0]),
        ([180, 0, 0, 0, 180], [0, 0, 0, 0, 0]),
        ([179.9, 0, 0, 0, 179.9], [-0.2, 0, 0, 0, 0]),
        ([0, 150, -60, 150, 0], [0, 0, 0, 0, 0]),
        ([0, 120, -120, 120.3, 0], [0, 0, 0, 0.3, 0]),
        ([0, -719.7, 0, 0, 0], [0, 0.3, 0, 0, 0]),
    ],
)
def test_only_what_is_left_round_a_loop_drives_a_flow(degrees, same):
    linear = [one_hour(shifted(one)).after[0].p_mw for one in (degrees, same)]
    in_ac = [feeder_state(feeder_of(shifted(one)))[0].p_mw for one in (degrees, same)]
    np.testing.assert_allclose(*linear, atol=1e-6)
    np.testing.assert_allclose(*in_ac, atol=1e-6)
