"""What `confident` needs."""

from __future__ import annotations

from dataclasses import dataclass

from shrec_scipion.core.settings import setting


@dataclass(frozen=True)
class VerdictSettings:
    """`docs/accuracy.md` says how these were checked."""

    lead_sigma: float = setting(4.0, "standard errors", "The lead over every rival.")
    model_error: float = setting(
        0.001,
        "share of the evidence in dispute",
        "What errors of the model can give a lattice with freer lines.",
    )
    prior_error: float = setting(
        0.15,
        "share of the difference in price",
        "The radial density is known only roughly, and it sets the price of a line.",
    )
    explained_share: float = setting(
        0.7,
        "share of the lines' power",
        "What the winner must explain, on filaments that it was not fitted to.",
    )
    confirming_evidence: float = setting(
        100.0, "log likelihood", "Any two lines span a lattice, so the others must gain this much."
    )
    alike_share: float = setting(
        0.02, "share of the evidence", "Extra lines that gain less are absorbing errors of the model."
    )
    unlike_share: float = setting(
        0.06, "share of the evidence", "Extra lines that gain more show that the subunits differ."
    )
    fewest_filaments: int = setting(6, "filaments", "Fewer cannot cross-check each other.")
    twist_error: float = setting(
        0.02, "share of a slow twist", "The standard error of the turn that a slow helix makes."
    )
    straight_twist_deg: float = setting(
        0.02, "degrees a subunit", "An error below this is small enough for a straight stack."
    )
    twist_spread: float = setting(
        0.15, "share of a slow twist", "Amyloids that differ by more are of several kinds."
    )
    clear_vote: float = setting(10.0, "log likelihood", "Noise does not turn a filament's vote by so much.")
    dissent_share: float = setting(
        0.12, "share of the filaments", "So many clear votes for another stacking show a mixed amyloid."
    )
    two_fold_match: float = setting(
        0.8, "correlation", "Of one half map turned over with the other, for a two-fold axis."
    )
    hand_sigma: float = setting(5.0, "standard errors", "The depth term's distance from 0, for the hand.")
    depth_range: tuple[float, float] = setting(
        (0.4, 2.0), "share of its expected size", "A depth term of another size is something else."
    )


VERDICT = VerdictSettings()
