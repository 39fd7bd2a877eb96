"""Scipion's sets and volumes, to and from STAR files and maps."""
