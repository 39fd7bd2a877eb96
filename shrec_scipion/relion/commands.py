"""RELION's command lines, as lists of words. Making one needs no RELION.

Every flag is in RELION 3.1, 4 and 5, but `--ctf_corrected_ref`, which became the default in 4 and is
only warned about there.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from shrec_scipion.core.filaments.ctf import NO_CTF, PHASE_FLIPPED, RAW
from shrec_scipion.core.types import Candidate, Symmetry
from shrec_scipion.relion.helix import Helix
from shrec_scipion.relion.programs import Resources

# RELION searches within three standard deviations of a prior.
SIGMAS = 3

# The paper searches within 6° of its angles. The others are the defaults of RELION's own forms.
PAPER_RANGE_DEG = 6.0
TILT_RANGE_DEG = 15.0
PSI_RANGE_DEG = 10.0
CLASSIFICATION_FUDGE = 4
JOIN_HALVES_ANGSTROM = 40
GLOBAL_STEP_DEG = 7.5
CYLINDER_LOWPASS_ANGSTROM = 30.0
MASK_LOWPASS_ANGSTROM = 15.0
# Enough to tell subunits apart. With finer detail and no symmetry, each segment clings to its own trace
# in the map, and the segments do not come into register.
SUBUNIT_ANGSTROM = 20.0

# The steps of RELION's orientation grids that suit a local search.
STEPS_DEG = (0.9, 1.8, 3.7, 7.5)
INITIAL_MODEL_ITERATIONS, CLASSIFY_ITERATIONS, CLASSES = 10, 15, 3
# One rank hands out the work, and each half-set needs its own.
FEWEST_REFINE_RANKS = 3
# The flags of ours that RELION keeps in no file of an iteration, and how many values each takes.
FORGOTTEN_FLAGS = {"--auto_ignore_angles": 0, "--maximum_angular_sampling": 1}

MASK = "mask.mrc"


@dataclass(frozen=True)
class Alignment:
    """How segments are matched to a reference.

    Attributes:
        local: search only near the poses that the segments have.
        step_deg: the first angular step of a local search, one of `STEPS_DEG`.
        lowpass_angstrom: the reference is filtered to this, so that finer detail comes from the data.
        ctf_state: what has been done to the images; see `core.filaments.ctf`.
        close: a local search reaches one step either way, not three, which suits a run without a GPU.
    """

    local: bool = True
    step_deg: float = 1.8
    lowpass_angstrom: float = 10.0
    ctf_state: int = RAW
    close: bool = False

    @property
    def is_close(self) -> bool:
        return self.local and self.close

    @property
    def sigma_deg(self) -> float:
        """That of the angles' prior in a local search."""
        return self.step_deg / SIGMAS if self.close else self.step_deg

    @property
    def healpix_order(self) -> int:
        return round(math.log2(60 / (self.step_deg if self.local else GLOBAL_STEP_DEG)))


def class_map_name(number: int) -> str:
    """The file of a 3D class, from 1, in an output folder."""
    return f"class{number:03d}.mrc"


def refine_ranks_fault(ranks: int) -> str | None:
    """Why Refine3D cannot run on this many ranks, if it cannot."""
    if ranks >= FEWEST_REFINE_RANKS and ranks % 2:
        return None
    return (
        f"RELION's refinement needs an odd number of MPI processes from {FEWEST_REFINE_RANKS}, not {ranks}."
    )


def point_group(candidate: Candidate) -> str:
    """Its name, as RELION and cryoSPARC take it."""
    return f"{'D' if candidate.dihedral else 'C'}{candidate.symmetry.cn}"


def symmetry_words(candidate: Candidate, helix: Helix | None = None) -> list[str]:
    """Every flag of `relion_refine` that states a symmetry. Those that depend on the box need `helix`."""
    if candidate.seam:
        # RELION would average the unlike subunits on the two sides of the seam.
        return _words(sym=point_group(candidate), helix=True, ignore_helical_symmetry=True)
    symmetry, rises, twists = candidate.symmetry, candidate.rise_range_angstrom, candidate.twist_range_deg
    words = _words(
        sym=point_group(candidate),
        helix=True,
        helical_rise_initial=symmetry.rise_angstrom,
        helical_twist_initial=symmetry.twist_deg,
    )
    if helix:
        words += _words(
            helical_nr_asu=helix.new_units(candidate), helical_z_percentage=helix.central_share(rises[1])
        )
    if rises[0] == rises[1] and twists[0] == twists[1]:
        return words
    return words + _words(
        helical_symmetry_search=True,
        helical_rise_min=rises[0],
        helical_rise_max=rises[1],
        helical_twist_min=twists[0],
        helical_twist_max=twists[1],
    )


def cylinder_command(helix: Helix, out: Any) -> list[str]:
    """Makes the featureless reference."""
    return _words(
        "relion_helix_toolbox",
        cylinder=True,
        o=out,
        boxdim=helix.box_px,
        angpix=helix.pixel_angstrom,
        cyl_outer_diameter=helix.diameter_angstrom,
    )


def initial_model_command(
    helix: Helix, cn: int, iterations: int, star: Any, reference: Any, out: Any, ctf_state: int = RAW
) -> list[str]:
    """The paper's Class3D: one class, from a cylinder, near the given angles, with no helical symmetry."""
    alignment = Alignment(True, PAPER_RANGE_DEG / 2, CYLINDER_LOWPASS_ANGSTROM, ctf_state)
    # A cylinder fits equally at any shift along its axis, and a shift there is as good as a turn.
    return _refine_words(helix, alignment, star, reference, out, may_shift=False) + _words(
        sym=f"C{cn}",
        helix=True,
        K=1,
        iter=iterations,
        tau2_fudge=CLASSIFICATION_FUDGE,
        sigma_ang=PAPER_RANGE_DEG / SIGMAS,
        ignore_helical_symmetry=True,
        # Or RELION would learn that segments never shift, and hold them still in the free iterations.
        fix_sigma_offset=True,
    )


def free_words(cn: int, last_iteration: int) -> list[str]:
    """What lets a continued initial model search rot in full, and shifts of a few pixels."""
    order = Alignment(local=False).healpix_order
    # With no prior at all RELION would try both polarities, which smooth ridges cannot tell apart.
    sigma_deg = 180 / cn / SIGMAS
    return _words(
        iter=last_iteration,
        sigma_rot=sigma_deg,
        healpix_order=order,
        offset_range=2,
        offset_step=1,
        strict_highres_exp=SUBUNIT_ANGSTROM,
    )


def classify_command(
    helix: Helix,
    candidate: Candidate,
    alignment: Alignment,
    classes: int,
    iterations: int,
    star: Any,
    reference: Any,
    out: Any,
) -> list[str]:
    """Helical Class3D, in which each class refines its own rise and twist."""
    return [
        *_refine_words(helix, alignment, star, reference, out),
        *_words(K=classes, iter=iterations, tau2_fudge=CLASSIFICATION_FUDGE),
        *(_words(sigma_ang=alignment.sigma_deg) if alignment.local else _global_words()),
        *symmetry_words(candidate, helix),
    ]


def refine_command(
    helix: Helix, candidate: Candidate, alignment: Alignment, star: Any, reference: Any, out: Any
) -> list[str]:
    """Helical Refine3D. It must run as `relion_refine_mpi` on three ranks or more."""
    return [
        *_refine_words(helix, alignment, star, reference, out),
        *_words(
            auto_refine=True,
            split_random_halves=True,
            low_resol_join_halves=JOIN_HALVES_ANGSTROM,
            # RELION's searches are local from this order on, with a range that it sets from the step.
            auto_local_healpix_order=alignment.healpix_order + (not alignment.local or alignment.close),
            # Poses that start close need not settle at each step before a finer one is tried.
            auto_ignore_angles=alignment.local,
        ),
        *([] if alignment.local else _global_words()),
        *(_close_words(helix, alignment) if alignment.is_close else []),
        *symmetry_words(candidate, helix),
    ]


def continue_command(command: list[str], optimiser: Any, out: Any) -> list[str]:
    """Goes on with `command` from an iteration, whose file holds most of its settings."""
    words = _words("relion_refine", **{"continue": optimiser}, o=out)
    for flag, values in FORGOTTEN_FLAGS.items():
        if flag in command:
            words += command[command.index(flag) :][: 1 + values]
    return words


def resource_words(resources: Resources) -> list[str]:
    """The flags of `relion_refine` that bear on its speed and not on its answer."""
    words = _words(j=resources.threads, pool=30, dont_combine_weights_via_disc=True)
    return words if resources.gpus is None else [*words, "--gpu", resources.gpus]


def mask_command(
    helix: Helix, share: float, threshold: float, source: Any, out: Any, threads: int
) -> list[str]:
    """A soft mask around the central `share` of a helix's length."""
    # Wide enough that the mask adds no correlation at the resolution of its own outline.
    edge_px = max(3, round(MASK_LOWPASS_ANGSTROM / helix.pixel_angstrom))
    return _words(
        "relion_mask_create",
        i=source,
        o=out,
        angpix=helix.pixel_angstrom,
        lowpass=MASK_LOWPASS_ANGSTROM,
        ini_threshold=threshold,
        extend_inimask=edge_px // 2,
        width_soft_edge=edge_px,
        helix=True,
        z_percentage=share,
        j=threads,
    )


def postprocess_command(helix: Helix, bfactor: float | None, halves: Any, mask: Any, out: Any) -> list[str]:
    """The masked FSC and the sharpened map. Without a B-factor, in Å², RELION fits one."""
    sharpening = _words(auto_bfac=True) if bfactor is None else _words(adhoc_bfac=bfactor)
    files = _words("relion_postprocess", i=halves[0], i2=halves[1], mask=mask, o=out)
    return files + _words(angpix=helix.pixel_angstrom) + sharpening


def impose_command(helix: Helix, symmetry: Symmetry, source: Any, out: Any) -> list[str]:
    """Averages the central part of a map over its helical symmetry and extends it to the box."""
    return _words(
        "relion_helix_toolbox",
        impose=True,
        i=source,
        o=out,
        angpix=helix.pixel_angstrom,
        cyl_outer_diameter=helix.tube_angstrom,
        z_percentage=helix.central_share(symmetry.rise_angstrom),
        rise=symmetry.rise_angstrom,
        twist=symmetry.twist_deg,
    )


def _refine_words(
    helix: Helix, alignment: Alignment, star: Any, reference: Any, out: Any, may_shift: bool = True
) -> list[str]:
    offset_range_px = (1 if alignment.is_close else 2 if alignment.local else 6) if may_shift else 0
    return _words(
        "relion_refine",
        i=star,
        ref=reference,
        o=out,
        firstiter_cc=True,
        ini_high=max(alignment.lowpass_angstrom, 2 * helix.pixel_angstrom),
        ctf=alignment.ctf_state != NO_CTF,
        ctf_corrected_ref=alignment.ctf_state != NO_CTF,
        ctf_phase_flipped=alignment.ctf_state == PHASE_FLIPPED,
        particle_diameter=helix.sphere_angstrom,
        flatten_solvent=True,
        zero_mask=True,
        norm=True,
        scale=True,
        pad=2,
        oversampling=1,
        healpix_order=alignment.healpix_order,
        offset_range=offset_range_px,
        offset_step=1 if alignment.local else 2,
        random_seed=1,
        helical_outer_diameter=helix.tube_angstrom,
    )


def _close_words(helix: Helix, alignment: Alignment) -> list[str]:
    # A step that moves the wall by less than a pixel is fine enough.
    enough_deg = math.degrees(2 * helix.pixel_angstrom / helix.diameter_angstrom)
    return _words(sigma_ang=alignment.sigma_deg, maximum_angular_sampling=enough_deg)


def _global_words() -> list[str]:
    # With no prior on rot, RELION also tries both polarities.
    return _words(
        sigma_tilt=TILT_RANGE_DEG / SIGMAS,
        sigma_psi=PSI_RANGE_DEG / SIGMAS,
        helical_keep_tilt_prior_fixed=True,
    )


def _words(*program: str, **flags: Any) -> list[str]:
    words = list(program)
    for name, value in flags.items():
        if value is not False:
            words.append(f"--{name}")
        if not isinstance(value, bool):
            words.append(f"{value:.6g}" if isinstance(value, float) else str(value))
    return words
