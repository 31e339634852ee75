"""Files: saved models and results, and users' tables."""

from jaxrel.io.archive import load, save
from jaxrel.io.table import read_table

__all__ = ["load", "read_table", "save"]
