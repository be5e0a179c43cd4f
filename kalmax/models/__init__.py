"""Ready dynamics and sensors. Every noise level and physical constant may be a `learn` marker."""

from ._kinematics import (
    attitude,
    constant_acceleration,
    constant_velocity,
    coordinated_turn,
    unicycle,
)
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
    "attitude",
    "bearing_sensor",
    "constant_acceleration",
    "constant_velocity",
    "coordinated_turn",
    "direction_sensor",
    "gauss_markov",
    "mauna_loa_co2",
    "nile",
    "position_sensor",
    "range_bearing_sensor",
    "range_rate_sensor",
    "range_sensor",
    "trend_and_season",
    "unicycle",
]
