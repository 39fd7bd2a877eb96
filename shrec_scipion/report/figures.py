"""The list of figures: what each is called, how to read it, and when a folder has it."""

from __future__ import annotations

from functools import partial
from typing import Callable

from shrec_scipion.io.results import MASK, SHARPENED
from shrec_scipion.report import (
    alignment,
    caveats,
    denoising,
    embedding,
    fibril,
    forecast,
    images,
    indexing,
    maps,
    population,
    rivals,
    sample,
)
from shrec_scipion.report.picture import Picture
from shrec_scipion.report.source import Source

# Two small figures stand side by side on the page.
SMALL = (4.6, 3.7)
WIDE_INCHES = 9.4
# The parts of the page and of the viewer, in order.
GROUPS = IMAGES, SYMMETRY, RIVALS, MAP, SAMPLE, POSES = (
    "The images",
    "The symmetry",
    "The rivals",
    "The map",
    "The sample",
    "The poses",
)
# The figures that take a `candidate`, counted from 1.
OF_CANDIDATE = ("layer_lines", "lattice")
# Those that take a `colour`.
COLOURED = ("embedding", "phases")


def _needs(*names: str) -> Callable[[Source], bool]:
    return lambda source: source.has(*names)


def _micrographs(source: Source) -> str:
    names = source.plots["place_micrograph_names"]
    return "; ".join(f"{number}: {name}" for number, name in enumerate(names, 1))


# `slices` takes the `name` of another map in the folder.
FIGURES = {
    "filament": Picture(
        IMAGES,
        "One filament",
        "Your segments, phase-flipped, joined and straightened, with no model in them. The filament should "
        "be bright, level and centred.",
        (WIDE_INCHES, 3.2),
        images.draw_filament,
        _needs("raw_filament", "raw_filament_pixel_angstrom"),
    ),
    "posed_averages": Picture(
        IMAGES,
        "Averages beside the model",
        "Above, means of the stretches of filament that the poses put in one view. Below, the model's "
        "projections in the same poses, with the same CTF. The model was fitted to these images, so some "
        "likeness is certain: the test is that the differences, in the last column, hold only noise. "
        "Broad bands along the axis are background.",
        (WIDE_INCHES, 5.2),
        images.draw_posed_averages,
        _needs("posed_averages", "model_averages"),
        caveats.of_averages,
    ),
    "views": Picture(
        IMAGES,
        "The images, upright",
        "Each should stand straight, with its edges on the dashed lines. If not, give the diameter.",
        (WIDE_INCHES, 3.8),
        alignment.draw_views,
        _needs("views", "view_number", "view_pixel_angstrom"),
    ),
    "lattice": Picture(
        SYMMETRY,
        "Cross-section and unrolled wall",
        "The wall is cut open and seen from outside, so right-handed helices climb to the right. Dots are "
        "copies of one point, and the arrow is one rise and twist. Any symmetry gives a regular lattice: "
        "the right one also gives compact subunits, where a wrong one gives rings, arcs and streaks. "
        "In a fine map, straight rods can be secondary structure.",
        (WIDE_INCHES, 3.7),
        rivals.draw_lattice,
        lambda source: source.candidate_count or source.has("wall"),
        caveats.of_lattice,
    ),
    "layer_lines": Picture(
        SYMMETRY,
        "Layer lines",
        "The power spectrum, with the filament upright. Each detected line has its spacing on the left and "
        "its Bessel order n on the right; right-handed helices have n < 0. The right symmetry predicts every "
        "line, with its peaks as far from the middle as they were measured. A line marked 'in part' "
        "keeps much of its power once the model is subtracted. Grey lines may be noise.",
        (WIDE_INCHES, 6.2),
        indexing.draw_layer_lines,
        _needs("power", "power_z_per_angstrom", "power_r_per_angstrom"),
        caveats.of_lines,
    ),
    "scan": Picture(
        SYMMETRY,
        "The map against itself",
        "Correlation after each turn and shift, leaving out the cylindrical mean. A helix gives a grid of "
        "red spots. The ring marks the first candidate.",
        SMALL,
        indexing.draw_scan,
        _needs("scan", "scan_step_angstrom"),
    ),
    "candidates": Picture(
        RIVALS,
        "Candidates side by side",
        "The cross-section and a patch of the wall that the same data give under each symmetry.",
        (WIDE_INCHES, 4.4),
        rivals.draw_candidates,
        lambda source: source.candidate_count > 1,
        caveats.of_candidates,
    ),
    "orders": Picture(
        RIVALS,
        "Where the candidates differ",
        "The Bessel order that each gives to the strongest layer lines. Shaded cells differ from the first "
        "candidate's in more than sign, and these lines decide between them.",
        (WIDE_INCHES, 2.8),
        indexing.draw_orders,
        lambda source: source.candidate_count > 1 and source.has("layer_line_z_per_angstrom", "power"),
    ),
    "votes": Picture(
        RIVALS,
        "The filaments' votes",
        "One dot a filament, or a part of a long one. Dots on both sides of zero mean a close call; two "
        "separate clumps suggest a mixture. A model with more layer lines must fit better to win a vote.",
        (WIDE_INCHES, 2.4),
        rivals.draw_votes,
        lambda source: source.has("votes", "candidate_lead_sigma") and len(source.plots["votes"]) > 1,
    ),
    "slices": Picture(
        MAP,
        "Map",
        "Protein is bright, and the solvent is flat. Dark subunits on a bright ground mean that the contrast "
        "was taken the wrong way.",
        (WIDE_INCHES, 3.4),
        maps.draw_slices,
        lambda source: source.has_map,
        lambda source, **choices: caveats.of_map(source),
    ),
    "sharpened": Picture(
        MAP,
        "Sharpened map",
        "The same map with its B-factor applied. Speckle all over the solvent means too much sharpening.",
        (WIDE_INCHES, 3.4),
        partial(maps.draw_slices, name=SHARPENED),
        lambda source: source.has_file(SHARPENED),
    ),
    "mask": Picture(
        MAP,
        "Mask",
        "The FSC is measured within it. It should have a soft edge, and cut no protein at the sides.",
        (WIDE_INCHES, 3.4),
        partial(maps.draw_slices, name=MASK),
        lambda source: source.has_file(MASK),
    ),
    "fsc": Picture(
        MAP,
        "Resolution",
        "Agreement of two maps from separate filaments. Good agreement does not show that the symmetry is "
        "right. If the curve has a shaded band, the resolution is read at the band's lower edge.",
        SMALL,
        maps.draw_fsc,
        _needs("fsc", "fsc_per_angstrom"),
        caveats.of_fsc,
    ),
    "model_fsc": Picture(
        MAP,
        "Map and model",
        "Agreement of the map with the atomic model. It should fall to 0.5 near the map's resolution. If it "
        "falls much sooner, the model fits poorly or the map is worse than its halves suggest.",
        SMALL,
        maps.draw_model_fsc,
        _needs("fsc_model"),
    ),
    "local_resolution": Picture(
        MAP,
        "Local resolution",
        "Where the half maps stop agreeing within a small window, in central sections of the protein.",
        (WIDE_INCHES, 3.4),
        maps.draw_local_resolution,
        _needs("local_across", "local_along"),
    ),
    "forecast": Picture(
        MAP,
        "What more data would give",
        "Each dot is the resolution that a part of the segments would reach with the same poses, as worked "
        "out from the FSC. The line continues them (Rosenthal and Henderson, 2003). It is a rough guide, and "
        "assumes that new images are as good as these.",
        SMALL,
        forecast.draw_forecast,
        _needs("subset_share", "subset_resolution_angstrom"),
        legend=forecast.legend,
    ),
    "hand_evidence": Picture(
        MAP,
        "Evidence for the hand",
        "A test can decide the hand only if its bar passes a dashed line. The α-helices count for more, "
        "because a camera that mirrors the images reverses only the test of defocus.",
        SMALL,
        sample.draw_hand_evidence,
        lambda source: source.measured("alpha_helix_sigma") is not None,
    ),
    "hand": Picture(
        MAP,
        "Votes on the hand, by defocus",
        "A filament's near and far side differ in defocus, which tells the hand. With no such signal the "
        "votes stay within the dashed curve. Only as many filaments vote as are needed.",
        SMALL,
        sample.draw_hand,
        _needs("hand_votes"),
        caveats.of_hand,
    ),
    "cross_section": Picture(
        MAP,
        "Cross-section",
        "The fibril down its axis, with the twist taken out. Protein is bright.",
        SMALL,
        fibril.draw_cross_section,
        lambda source: (
            source.has("cross_section", "cross_section_pixel_angstrom") and not source.has_model(1)
        ),
    ),
    "kinds": Picture(
        SAMPLE,
        "Kinds of filament",
        "The sample holds more than one kind. The rest of the report is about the one in bold.",
        (WIDE_INCHES, 5.6),
        sample.draw_kinds,
        lambda source: source.result and source.result.kinds,
    ),
    "population": Picture(
        SAMPLE,
        "The population",
        "One dot for each filament, or for each part of one that differs in kind from the next. Kinds should "
        "form separate clumps, and two clumps of one colour suggest a kind that was missed. An unexplained "
        "filament has only a width. The fit is near 1 for a sound filament. "
        "A short or faint one's twist is measured poorly, and comes out near the mean of its kind.",
        (WIDE_INCHES, 3.3),
        population.draw_population,
        population.has_widths,
    ),
    "examples": Picture(
        SAMPLE,
        "Examples of each kind, and of what was rejected",
        "Straightened filaments, taken at random, each with its number in the table. Unexplained ones have a "
        "filament's profile, but no symmetry that was found explains them. Ice should look empty.",
        (WIDE_INCHES, 5.6),
        population.draw_examples,
        _needs("example_strips"),
    ),
    "micrographs": Picture(
        SAMPLE,
        "The filaments on their micrographs",
        "One dot a segment, in up to six micrographs. Those with the most segments left out come first.",
        (WIDE_INCHES, 6.8),
        sample.draw_micrographs,
        _needs("place_images"),
        legend=_micrographs,
    ),
    "places": Picture(
        SAMPLE,
        "Where the filaments lie",
        "One dot a segment, in up to six micrographs. Those with the most segments left out come "
        "first. Stretches at crossings and ends are expected to be left out.",
        (WIDE_INCHES, 2.6),
        sample.draw_places,
        lambda source: (
            source.has("place_xy", "place_micrograph", "place_fate") and not source.has("place_images")
        ),
        legend=_micrographs,
    ),
    "spreads": Picture(
        SAMPLE,
        "How the filaments vary",
        "Each spread includes the error of measuring it. Two humps in the twist suggest a mixture. Azimuths "
        "should fill the whole turn.",
        (WIDE_INCHES, 2.4),
        sample.draw_spreads,
        _needs("filament_tilt_deg", "filament_excess_twist_deg", "filament_flattening_share", "pose_rot_deg"),
        caveats.of_spreads,
    ),
    "crossovers": Picture(
        SAMPLE,
        "Crossover distance",
        "The length of a half turn, filament by filament. Two humps suggest two polymorphs.",
        SMALL,
        fibril.draw_crossovers,
        _needs("filament_crossover_angstrom"),
    ),
    "profile": Picture(
        SAMPLE,
        "Profile and diameter",
        "Density across the filament, averaged along it. The band should just cover the protein.",
        SMALL,
        alignment.draw_profile,
        _needs("profile", "profile_across_angstrom"),
    ),
    "directions": Picture(
        SAMPLE,
        "Angular distribution",
        "These are RELION's angles, in which a level filament has a tilt of 90°. Rot should fill the range "
        "that the point group leaves; gaps in it are views that the map lacks.",
        SMALL,
        sample.draw_directions,
        lambda source: source.has_directions,
    ),
    "embedding": Picture(
        POSES,
        "Embedding",
        "One dot a segment. Views of one helix form a ring, with the angle running round it. Clumps that "
        "follow filament, class or defocus are not views. A ring alone proves no symmetry.",
        SMALL,
        embedding.draw_embedding,
        _needs("embedding", "eigenvalues"),
    ),
    "phases": Picture(
        POSES,
        "Phase of the strongest layer line",
        "One dot a segment, at the line's complex value in it. The angle is the phase that the segment's "
        "pose predicts. Good poses give a ring whose colours go once round. A ring proves no symmetry.",
        SMALL,
        partial(embedding.draw_embedding, axis_names=("Real part", "Imaginary part")),
        # Only the spectral method embeds. The others keep these values under the same name.
        lambda source: source.has("embedding") and not source.has("eigenvalues"),
        caveats.of_phases,
    ),
    "eigenvalues": Picture(
        POSES,
        "Eigenvalues",
        "After the first, a circle gives near-equal pairs. The blue pair spans the embedding.",
        SMALL,
        embedding.draw_eigenvalues,
        _needs("eigenvalues"),
    ),
    "angles": Picture(
        POSES,
        "Angle along the filaments",
        "The longest filaments. The angle should advance by even steps, which makes slanted rows of dots.",
        (WIDE_INCHES, 3.8),
        embedding.draw_angles,
        _needs("embedding_angle_deg", "embedding_filament", "embedding_along_angstrom", "eigenvalues"),
    ),
    "averages": Picture(
        POSES,
        "Averages in order of angle",
        "The pattern should slide steadily along the filament from one average to the next.",
        (WIDE_INCHES, 3.6),
        denoising.draw_averages,
        _needs("angle_averages", "angle_averages_deg"),
    ),
    "denoising": Picture(
        POSES,
        "Segments before and after denoising",
        "The filament should lie level and centred in each.",
        (WIDE_INCHES, 3.1),
        denoising.draw_denoising,
        _needs("examples_raw", "examples_denoised"),
    ),
    "spectra": Picture(
        POSES,
        "Power spectra",
        "The signal is what is observed less the noise. Its layer lines are what the Wiener filter keeps.",
        (WIDE_INCHES, 3.3),
        denoising.draw_spectra,
        _needs(*denoising.SPECTRA, "spectrum_pixel_angstrom"),
    ),
}
