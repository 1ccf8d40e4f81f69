"""Simulated TROPOMI granules in the real file layouts, with known truth."""

from chocho_dask.simulate.day import simulate_day
from chocho_dask.simulate.scene import Scene
from chocho_dask.simulate.truth import read_truth

__all__ = ["Scene", "read_truth", "simulate_day"]
