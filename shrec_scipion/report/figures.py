"""The list of figures: what each is called, how to read it, and when a folder has it."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Callable

from shrec_scipion.core.errors import InputError
from shrec_scipion.report import alignment, denoising, embedding, fibril, indexing, maps
from shrec_scipion.report.source import Source

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Two small figures stand side by side on the page.
SMALL = (4.6, 3.7)
WIDE_INCHES = 9.4


@dataclass(frozen=True)
class Picture:
    """One figure. A `folder` is the output folder of a run or of a single stage."""

    title: str
    caption: str
    size_inches: tuple[float, float]
    painter: Callable[..., None]
    condition: Callable[[Source], Any]

    def available(self, folder: Path | str | Source) -> bool:
        """Whether the folder holds what this figure shows."""
        return bool(self.condition(_source(folder)))

    def draw(self, figure: Figure, folder: Path | str | Source, **choices: Any) -> None:
        """Draw into an empty figure, which looks best at `size_inches`."""
        source = _source(folder)
        if not self.condition(source):
            raise InputError(f"{source.folder} holds nothing for the figure “{self.title}”.")
        self.painter(figure, source, **choices)


def _source(folder: Path | str | Source) -> Source:
    return folder if isinstance(folder, Source) else Source(folder)


def _needs(*names: str) -> Callable[[Source], bool]:
    return lambda source: source.has(*names)


# In the order of the page. `embedding` takes `colour`; `layer_lines` and `lattice` take `candidate`, from 1;
# `slices` takes the `name` of another map in the folder.
FIGURES = {
    "kinds": Picture(
        "Kinds of filament",
        "The sample holds more than one kind. The poses and the map are those of the kind in bold.",
        (WIDE_INCHES, 2.8),
        alignment.draw_kinds,
        lambda source: source.result and source.result.kinds,
    ),
    "views": Picture(
        "The images, upright",
        "Each should stand straight, with its edges on the dashed lines. If not, give the diameter.",
        (WIDE_INCHES, 3.8),
        alignment.draw_views,
        _needs("views", "view_number", "view_pixel_angstrom"),
    ),
    "slices": Picture(
        "Map",
        "Protein is bright. A map made with the right symmetry has separate subunits; a wrong one smears "
        "them into rings or stripes.",
        (WIDE_INCHES, 3.4),
        maps.draw_slices,
        lambda source: source.has_map,
    ),
    "cross_section": Picture(
        "Cross-section",
        "The fibril down its axis, with the twist taken out. Protein is bright.",
        SMALL,
        fibril.draw_cross_section,
        _needs("cross_section", "cross_section_pixel_angstrom"),
    ),
    "crossovers": Picture(
        "Crossover distance",
        "The length of a half turn, filament by filament. Two humps suggest two polymorphs.",
        SMALL,
        fibril.draw_crossovers,
        _needs("filament_crossover_angstrom"),
    ),
    "layer_lines": Picture(
        "Layer lines",
        "The power spectrum, with the filament upright. Rings mark about where a candidate expects its "
        "coarsest lines to begin; n is the Bessel order. Each strong line among them should have a ring "
        "near its first peak. Arrowheads mark the lines that were detected.",
        (WIDE_INCHES, 5.4),
        indexing.draw_layer_lines,
        _needs("power", "power_z_per_angstrom", "power_r_per_angstrom"),
    ),
    "lattice": Picture(
        "Unrolled lattice",
        "The wall, cut open and seen from outside. Dots are copies of one point under the symmetry, and "
        "the arrow is one rise and twist. Helices that climb to the right are right-handed.",
        (WIDE_INCHES, 4.4),
        maps.draw_lattice,
        lambda source: source.candidate_count or source.has("wall"),
    ),
    "candidates": Picture(
        "Candidates side by side",
        "The same data under each of the best symmetries. Evidence ranks the candidates of this result, "
        "and is no probability.",
        (WIDE_INCHES, 5.0),
        indexing.draw_candidates,
        lambda source: source.candidate_count > 1,
    ),
    "scan": Picture(
        "The map against itself",
        "Correlation after each turn and shift, leaving out the cylindrical mean. A helix gives a net of "
        "red spots. The ring marks the first candidate.",
        SMALL,
        indexing.draw_scan,
        _needs("scan", "scan_step_angstrom"),
    ),
    "fsc": Picture(
        "Resolution",
        "Agreement of two maps made from separate filaments. It shows how repeatable the map is; it cannot "
        "show that the symmetry is right.",
        SMALL,
        maps.draw_fsc,
        _needs("fsc", "fsc_per_angstrom"),
    ),
    "profile": Picture(
        "Profile and diameter",
        "Density across the filament, averaged along it. The band should just cover the protein.",
        SMALL,
        alignment.draw_profile,
        _needs("profile", "profile_across_angstrom"),
    ),
    "embedding": Picture(
        "Embedding",
        "One dot a segment. Views of one helix form a ring, with the angle running round it. Clumps that "
        "follow filament, class or defocus are not views.",
        SMALL,
        embedding.draw_embedding,
        _needs("embedding"),
    ),
    "eigenvalues": Picture(
        "Eigenvalues",
        "After the first, a circle gives near-equal pairs. The blue pair spans the embedding.",
        SMALL,
        embedding.draw_eigenvalues,
        _needs("eigenvalues"),
    ),
    "angles": Picture(
        "Angle along the filaments",
        "The longest filaments. The angle should advance by even steps, which makes slanted rows of dots.",
        (WIDE_INCHES, 3.8),
        embedding.draw_angles,
        _needs("embedding_angle_deg", "embedding_filament", "embedding_along_angstrom"),
    ),
    "averages": Picture(
        "Averages in order of angle",
        "The pattern should slide steadily along the filament from one average to the next.",
        (WIDE_INCHES, 3.6),
        denoising.draw_averages,
        _needs("angle_averages", "angle_averages_deg"),
    ),
    "denoising": Picture(
        "Segments before and after denoising",
        "The filament should lie level and centred in each.",
        (WIDE_INCHES, 3.1),
        denoising.draw_denoising,
        _needs("examples_raw", "examples_denoised"),
    ),
    "spectra": Picture(
        "Power spectra",
        "The signal is what is observed less the noise. Its layer lines are what the Wiener filter keeps.",
        (WIDE_INCHES, 3.3),
        denoising.draw_spectra,
        _needs(*denoising.SPECTRA, "spectrum_pixel_angstrom"),
    ),
}
