"""Results in files. docs/storage.md defines the format."""

from gpucur.storage.results import load, save

__all__ = ["load", "save"]
