"""Ready dynamics and sensors. Every noise level and physical constant may be a `learn` marker."""

from ._kinematics import (
    attitude,
    constant_acceleration,
    constant_velocity,
    coordinated_turn,
    unicycle,
)
from ._navigation import gnss_sensor, strapdown, velocity_sensor
from ._parts import arima, regression, superpose
from ._physics import clohessy_wiltshire, falling_body, resonator, singer, two_body
from ._sensors import (
    bearing_sensor,
    direction_sensor,
    position_sensor,
    range_bearing_sensor,
    range_rate_sensor,
    range_sensor,
)
from ._series import gauss_markov, mauna_loa_co2, nile, trend_and_season

__all__ = [
    "arima",
    "attitude",
    "bearing_sensor",
    "clohessy_wiltshire",
    "constant_acceleration",
    "constant_velocity",
    "coordinated_turn",
    "direction_sensor",
    "falling_body",
    "gauss_markov",
    "gnss_sensor",
    "mauna_loa_co2",
    "nile",
    "position_sensor",
    "range_bearing_sensor",
    "range_rate_sensor",
    "range_sensor",
    "regression",
    "resonator",
    "singer",
    "strapdown",
    "superpose",
    "trend_and_season",
    "two_body",
    "unicycle",
    "velocity_sensor",
]
