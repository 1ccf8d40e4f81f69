"""Simulated TROPOMI granules in the real file layouts, with known truth."""

from chocho_dask.simulate.day import read_truth, simulate_day
from chocho_dask.simulate.scene import Scene

__all__ = ["Scene", "read_truth", "simulate_day"]
