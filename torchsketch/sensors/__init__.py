"""Where to measure a field, and how to recover it from those samples."""

from torchsketch._core import publish as _publish
from torchsketch.sensors._estimator import SensorPlacement
from torchsketch.sensors._placement import place_sensors
from torchsketch.sensors._reconstruction import reconstruct

__all__ = ["SensorPlacement", "place_sensors", "reconstruct"]
_publish(__name__)
