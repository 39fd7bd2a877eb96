"""Numerics. Arrays in, arrays out: no files, no Scipion, no printing."""
