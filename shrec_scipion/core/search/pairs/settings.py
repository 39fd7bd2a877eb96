"""The settings of the search for a helix of distinct subunits."""

from __future__ import annotations

from dataclasses import dataclass

from shrec_scipion.core.settings import setting


@dataclass(frozen=True)
class LatticeSettings:
    """How widely lattices are sought among the layer lines."""

    resolution_angstrom: float = setting(6.0, "Å", "Finer lines add little to a comparison of lattices.")
    indexed_angstrom: float = setting(
        70_000.0, "Å", "The length of filament that the rough fits use. It is enough for a shortlist."
    )
    crowded_rise_angstrom: float = setting(
        32.0, "Å", "A leader with a larger rise / Cn could mimic a slow helix, so those are tried too."
    )
    promising_share: float = setting(
        0.5,
        "share of the lines' power",
        "A leader that gains less is poor, and more seeds are tried before any move.",
    )
    settled_share: float = setting(
        0.75,
        "share of the lines' power",
        "If the leader explains less, more pairs of lines and slow helices are tried.",
    )
    whole_share: float = setting(
        0.92,
        "share of the lines' power",
        "Unless a confident leader explains this much, runners-up are tried.",
    )
    runner_up_share: float = setting(
        0.8, "share of the best evidence", "A runner-up whose rough fit scores less is not refined."
    )
    close_share: float = setting(
        0.9,
        "share of the best evidence",
        "A runner-up that scores so much is refined even if there is no doubt.",
    )
    indexed_lines: int = setting(
        8, "lines", "The number of strong lines that are each fitted under every plausible order."
    )
    first_shortlist: int = setting(10, "lattices", "The number that get a rough fit at first.")
    wide_shortlist: int = setting(
        40, "lattices", "The number that get a rough fit if the first shortlist gives no good leader."
    )
    promoted: int = setting(3, "lattices", "The number of best fits that go on to each next step.")
    contender: float = setting(
        0.95,
        "share of the best evidence",
        "A second lattice is proposed beside the best if it scores this much.",
    )
    sublattice_share: float = setting(
        0.85, "share of the evidence", "A sublattice whose lines hold this much is fitted by itself."
    )
    doubling_price: float = setting(
        0.01,
        "share of the evidence",
        "Extra lines absorb model error, so each doubling of their number must gain this.",
    )
    height_error: float = setting(0.12, "widths of a line", "The error of a layer line's measured height.")
    stray_line: float = setting(
        0.05, "probability", "The chance that a line is not the lattice's, or that its order was misjudged."
    )
    stray_strip: float = setting(0.25, "odds", "The prior odds that a filament is ice or of another kind.")
    stray_piece: float = setting(0.01, "odds", "The prior odds that a piece of a good filament is damaged.")
    order_error: float = setting(
        0.02,
        "share of a line's evidence",
        "How much flattening or a misplaced axis can favour a wrong Bessel order.",
    )


LATTICE = LatticeSettings()
