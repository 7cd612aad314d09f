"""Measure p_n on a sample of rows, to place every other row within its bracket."""

from dacv._algorithm.probes.calibrate import RowProbes, calibrate
from dacv._algorithm.probes.calibration import Calibration

__all__ = ["Calibration", "RowProbes", "calibrate"]
