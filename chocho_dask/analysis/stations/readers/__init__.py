"""Readers of stations' positions and measured series."""
