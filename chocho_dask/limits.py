"""Limits on input, each well above real use. Past one, the refusal comes before the reading."""

#: Settings and cluster files.
MAX_SETTINGS_BYTES = 2**20
#: Other plain text.
MAX_TEXT_BYTES = 16 * 2**20
#: QDOAS projects and job orders.
MAX_XML_BYTES = 8 * 2**20
MAX_XML_DEPTH = 50
#: Tables of numbers. A cross-section of 450 rows by 10 000 wavelengths takes 110 MiB.
MAX_TABLE_BYTES = 256 * 2**20
MAX_TABLE_LINES = 2_000_000
MAX_TABLE_COLUMNS = 5000
#: HITRAN's cross-sections, at ten bytes a value.
MAX_HITRAN_BYTES = 128 * 2**20
MAX_HITRAN_VALUES = 10_000_000
#: Values in one variable of a netCDF cross-section or slit file. Key data has 10 million.
MAX_SPECTRUM_VALUES = 50_000_000
#: Values in one map or one time step. CAMS at 0.4 degrees on 137 levels has 56 million.
MAX_FIELD_VALUES = 250_000_000
#: The files of a chemistry model, whose headers every worker reads, and the times in each.
MAX_MODEL_FILES = 5000
MAX_MODEL_TIMES = 200_000
#: Values in one variable of an auxiliary product. The radiance reference has 0.2 million.
MAX_AUXILIARY_VALUES = 20_000_000

#: Declared sizes of a granule. A real orbit has 4172 scanlines, 450 rows and 497 channels.
MAX_DIMENSIONS = {"scanline": 20_000, "row": 1000, "channel": 2048}
#: Small-pixel radiances of one ground pixel, and any other dimension of a granule's variables.
MAX_SMALL_PIXELS = 128
#: One inflated HDF5 chunk.
MAX_CHUNK_BYTES = 512 * 2**20
#: A granule unpacked from a zip archive. A real one has about 3 GB.
MAX_UNPACKED_BYTES = 16 * 2**30
#: Granules are compressed already, so a member that shrank by more than this is no granule.
MAX_PACKING_RATIO = 200
MAX_ARCHIVE_MEMBERS = 10_000
#: An archive's list of members, which takes some 200 bytes for each.
MAX_ARCHIVE_INDEX_BYTES = 8 * 2**20
#: One page of a catalogue's answer. A thousand entries with their footprints take some 15 MiB.
MAX_ANSWER_BYTES = 128 * 2**20
#: CPU seconds that HDF5 may spend on a granule's header. A real one takes under 0.1.
MAX_HEADER_SECONDS = 10.0

#: A variable of an L2 file that does not run along the scanlines. Larger ones are not offered.
MAX_L2_TABLE_VALUES = 1_000_000
#: Scanlines of a saved Dataset or of a HARP file. A day has 58 000.
MAX_SAVED_SCANLINES = 2_000_000
#: Pixels of a HARP file, whose times are read at once. A day has 26 million.
MAX_HARP_PIXELS = 50_000_000
#: Cells of a grid in one period. The globe has 26 million of 0.05 degrees.
MAX_GRID_CELLS = 30_000_000
#: The same with kernels, where a cell takes 1 kB. The globe has 1.04 million of 0.25 degrees.
MAX_KERNEL_GRID_CELLS = 1_100_000
#: A year of daily grids has 4392 bands. The cells are those of one band, empty ones too.
MAX_GEOTIFF_BANDS = 4800
MAX_GEOTIFF_CELLS = 200_000_000

#: Files of regions: their bytes, their regions, the points of all outlines, and a name's length.
MAX_GEOJSON_BYTES = 64 * 2**20
MAX_REGION_BYTES = 256 * 2**20
MAX_REGIONS = 10_000
MAX_REGION_VERTICES = 2_000_000
MAX_REGION_NAME = 500

#: Stations in a table, and their own measurements: about 1.5 million lines.
MAX_STATIONS = 10_000
MAX_SERIES_BYTES = 64 * 2**20
#: Pandonia gives all of an instrument's years in one file, with some 50 columns.
MAX_PANDONIA_BYTES = 512 * 2**20
#: The files of a series, and the values in one variable or in all files together.
MAX_SERIES_FILES = 50_000
MAX_SERIES_VALUES = 10_000_000
MAX_WORKBOOK_BYTES = 32 * 2**20
MAX_UNPACKED_WORKBOOK_BYTES = 256 * 2**20
MAX_WORKBOOK_CELLS = 5_000_000
