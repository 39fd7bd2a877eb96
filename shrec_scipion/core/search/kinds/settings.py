"""When a group of filaments counts as a separate kind."""

from __future__ import annotations

from dataclasses import dataclass

from shrec_scipion.core.settings import setting


@dataclass(frozen=True)
class KindSettings:
    """A *stranger* is a filament that no known kind fits well."""

    most_searches: int = setting(16, "searches", "After so many, no more kinds are sought within a group.")
    fewest_filaments: int = setting(3, "filaments", "A group with fewer filaments is too small to search.")
    smallest_share: float = setting(
        0.03, "share of the length", "A group with less of the sample is too small to search."
    )
    effort: float = setting(0.5, "share of a search's budget", "The budget of each search among strangers.")
    stranger_match: float = setting(
        0.7, "share of the usual", "A filament that matches its kind's layer lines less well is a stranger."
    )
    mixture_share: float = setting(
        0.15,
        "share of the filaments",
        "With so many strangers a search would only blend the kinds, so they are sorted first.",
    )
    clear_preference: float = setting(
        0.05, "share of a filament's gain", "A filament that gains so much more under a rival follows that."
    )
    better_fit: float = setting(
        1.5,
        "ratio of log likelihoods",
        "A new kind must gain this many times what the known kinds do, on its own filaments.",
    )
    better_lattice: float = setting(
        1.2,
        "ratio of log likelihoods",
        "So much will do for an unrelated lattice. A flawed model favours a wrong one by a few per cent.",
    )
    lost_share: float = setting(
        0.1,
        "share of the length",
        "If a kind's tracks are lost along so much, a second twist is sought there.",
    )
    unexplained_share: float = setting(
        0.25, "share of the length", "With so much filament in no solved kind, no verdict is confident."
    )


KINDS = KindSettings()
