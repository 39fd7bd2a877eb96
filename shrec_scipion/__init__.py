"""Helical symmetry, poses and a first map from cryo-EM segments, with no guess."""

__version__ = "0.1.0"
