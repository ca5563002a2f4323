"""Sensor tables, as loggers, agencies and spreadsheets write them: see ``docs/readings.md``."""

from dolfinx_minimax.formats.tables.dates import parse_date
from dolfinx_minimax.formats.tables.readings import read_readings
from dolfinx_minimax.formats.tables.series import read_series
from dolfinx_minimax.formats.tables.text import decode

__all__ = ["decode", "parse_date", "read_readings", "read_series"]
