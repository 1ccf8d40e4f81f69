"""Reading netCDF-4 and HDF5 files chunk by chunk, safely and faster than their libraries do."""
