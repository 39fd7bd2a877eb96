"""Draws the pictures of `docs/method.md`, from searches of simulated filaments."""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from matplotlib.figure import Figure
from scipy import fft, ndimage

from shrec_scipion.core.maps.density import Density
from shrec_scipion.core.model.projection import Projection
from shrec_scipion.core.search.base import Limits
from shrec_scipion.core.search.entry import Search
from shrec_scipion.core.simulate import Experiment, amyloid_fibril, discrete_helix, simulate
from shrec_scipion.core.types import Symmetry
from shrec_scipion.core.workers import Workers
from shrec_scipion.stages.segments.load import load_particles
from shrec_scipion.stages.segments.straighten import Straightener
from shrec_scipion.stages.simulate import write_project

IMAGES = Path(__file__).parents[1] / "docs" / "images"
WORKERS = Workers(1)


def solved(helix, **fields):
    """The survey of a simulation, and the best fit to it."""
    with TemporaryDirectory() as folder:
        project = write_project(simulate(helix, Experiment(**fields)), Path(folder), with_map=False)
        straightener = Straightener(load_particles(project.star, WORKERS), WORKERS)
        strips = straightener.strips(straightener.order)
    answer = Search("auto", Limits(), WORKERS).once(strips, None)
    print(helix.symmetry, "gave", answer.finding.candidates[0].symmetry, answer.finding.judgement.verdict)
    return answer.survey, answer.finding.fits[0]


def draw_strip(above, below, survey, fit, blur_px):
    view, track = survey.views(fit.model.basis)[0], fit.tracks[0]
    strip, projection = view.strip, Projection(view, fit.model, track)
    columns = projection.uncentred(projection.model_image())
    model = fft.fftshift(fft.irfft(columns, len(strip.image)), axes=1).T
    height, length = np.array(strip.image.shape) * strip.pixel_angstrom
    for axes, image, title in (
        (above, ndimage.gaussian_filter(strip.image, blur_px), "A strip"),
        (below, model, "The model along its track, before the CTF"),
    ):
        axes.imshow(image, "gray", origin="lower", extent=(0, length, -height / 2, height / 2))
        axes.set(title=title, ylabel="Across (Å)")
    below.set_xlabel("Along the filament (Å)")


def draw_lattice(left, right, survey, fit):
    spectrum, model, top = survey.spectrum, fit.model, 0.1
    extent = (*spectrum.band.across[[0, -1]], 0, spectrum.heights[-1])
    left.imshow(np.log(spectrum.power.clip(1)), "gray_r", origin="lower", extent=extent, aspect="auto")
    left.set(title="Mean power of the strips", xlabel="V (1/Å)", ylabel="Height Z (1/Å)")
    left.set(xlim=(-top, top), ylim=(0, top), xticks=np.linspace(-top, top, 5))
    upper = np.where(model.heights < 0, -1, 1)[1:]
    orders, heights = upper * model.orders[1:] * np.sign(model.symmetry.twist_deg), upper * model.heights[1:]
    right.scatter(orders, heights, 6 + 150 * np.sqrt(fit.gain[1:].clip(0) / fit.gain[1:].max()))
    for line in survey.layer_lines:
        right.axhline(line.height, color="0.8", linewidth=0.7, zorder=0)
    right.set(title="The lattice that explains it", xlabel="Bessel order n", xlim=(-26, 26), ylim=(0, top))


def save(figure, name):
    figure.savefig(IMAGES / name, dpi=110)


def main():
    survey, fit = solved(discrete_helix(Symmetry(16.4, 32.0, 3), 25, 62), filaments=20, snr=0.3)
    figure = Figure((8, 3.8), layout="constrained")
    draw_strip(*figure.subplots(2, sharex=True), survey, fit, 0.5)
    save(figure, "method-strip.png")
    figure = Figure((8, 3.8), layout="constrained")
    draw_lattice(*figure.subplots(1, 2, sharey=True), survey, fit)
    save(figure, "method-lattice.png")

    fibril = amyloid_fibril(Symmetry(2.375, 179.2), 45, seed=3)
    survey, fit = solved(fibril, filaments=14, pixel_angstrom=2.0, box_px=96, snr=0.15)
    figure = Figure((9, 3.1), layout="constrained")
    axes = figure.subplot_mosaic("ac;bc", width_ratios=(2.3, 1))
    draw_strip(axes["a"], axes["b"], survey, fit, 1.0)
    axes["c"].imshow(Density(fit.model).volume(1, 130, 1.0, 4.75)[0], "gray", extent=(-65, 65, -65, 65))
    axes["c"].set(title="Its cross-section", xlabel="Å")
    save(figure, "method-fibril.png")


if __name__ == "__main__":
    main()
