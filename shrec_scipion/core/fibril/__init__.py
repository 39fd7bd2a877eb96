"""The `fibril` method, for amyloids: a cross-section that twists slowly, made of rungs 4.8 Å apart.

`search` runs the steps in order, and `docs/fibril.md` explains them.
"""

from shrec_scipion.core.fibril.model import FibrilModel
from shrec_scipion.core.fibril.search import search_fibril

__all__ = ["FibrilModel", "search_fibril"]
