"""Sensor tables, as loggers, agencies and spreadsheets write them: see ``docs/readings.md``."""

from dolfinx_minimax.files.tables.dates import parse_date
from dolfinx_minimax.files.tables.readings import read_readings
from dolfinx_minimax.files.tables.series import read_series
from dolfinx_minimax.files.tables.text import decode

__all__ = ["decode", "parse_date", "read_readings", "read_series"]
