"""Simulated segments as the files that users bring: micrographs with picks, and cryoSPARC's tables.

Nothing here is written with the package's own writers.
"""

from dataclasses import dataclass
from pathlib import Path

import mrcfile
import numpy as np
import pandas as pd
import starfile

from shrec_scipion.cli import main
from shrec_scipion.io.maps import read_map

FIRST_UID = 2**63 + 5
BOX = 40


def shrec(*words):
    return main([str(word) for word in words])


@dataclass
class Session:
    """`lines` has, for each micrograph, the (k, 2) picks along each of its filaments, in pixels."""

    folder: Path
    lines: list

    @property
    def star(self):
        return self.folder / "micrographs.star"

    def write_picks(self, kind, folder="Micrographs"):
        """Returns what to give as `--picks`."""
        ending, write = FORMATS[kind]
        (self.folder / folder).mkdir(exist_ok=True, parents=True)
        named = [(f"mic{number}", lines) for number, lines in enumerate(self.lines)]
        if ending.startswith("all"):
            (self.folder / folder / ending).write_text(write(named))
            return self.folder / folder / ending
        for name, lines in named:
            (self.folder / folder / (name + ending)).write_text(write([(name, lines)]))
        return self.folder / folder


def write_session(simulation, folder):
    """The segments of a filament share their noise, so pasting them side by side gives a micrograph back."""
    box, pixel = simulation.experiment.box_px, simulation.experiment.pixel_angstrom
    (folder / "Micrographs").mkdir(parents=True)
    rng, session, rows = np.random.default_rng(0), Session(folder, []), []
    for number in np.unique(simulation.micrograph):
        members, picks, lines, left = np.flatnonzero(simulation.micrograph == number), {}, [], 0
        for filament in np.unique(simulation.segments.filament[members]):
            own = members[simulation.segments.filament[members] == filament]
            line = simulation.coordinate_px[own]
            lines.append(line - np.floor(line.min(axis=0)) + [left + box, box])
            picks.update(zip(own, lines[-1].astype(int) - box // 2))
            left = int(lines[-1][:, 0].max())
        image = rng.normal(size=(int(np.concatenate(lines)[:, 1].max()) + box, left + box))
        for index, (x, y) in picks.items():
            image[y : y + box, x : x + box] = simulation.images[index]
        name, ctf = f"Micrographs/mic{number}.mrc", simulation.segments.ctf[members[0]]
        mrcfile.write(folder / name, np.float32(100 - 3 * image), voxel_size=pixel)
        session.lines.append(lines)
        rows.append((name, 1, ctf.defocus_u_angstrom, ctf.defocus_v_angstrom, ctf.astigmatism_deg))
    labels = ["rlnMicrographName", "rlnOpticsGroup", "rlnDefocusU", "rlnDefocusV", "rlnDefocusAngle"]
    optics = {"rlnOpticsGroupName": "opticsGroup1", "rlnOpticsGroup": 1, "rlnMicrographPixelSize": pixel}
    optics.update(rlnVoltage=300.0, rlnSphericalAberration=2.7, rlnAmplitudeContrast=0.1)
    starfile.write(
        {"optics": pd.DataFrame([optics]), "micrographs": pd.DataFrame(rows, columns=labels)}, session.star
    )
    return session


def _rows(named, row, ends=False):
    return "".join(
        row(name, tube, place, x, y) + "\n"
        for name, lines in named
        for tube, line in enumerate(lines)
        for place, (x, y) in enumerate(line[[0, -1]] if ends else line)
    )


def _star(labels, row, ends=False, top="data_"):
    header = f"\n{top}\n\nloop_\n" + "".join(f"_{label} #{n}\n" for n, label in enumerate(labels.split(), 1))
    return lambda named: header + _rows(named, row, ends)


def _helicon(named):
    ((name, lines),) = named
    text = f"#micrograph: {name}.mrc\n#segment length: {BOX}\n#segment width: {BOX}\n"
    for line in lines:
        text += f"#helix: ({line[0, 0]}, {line[0, 1]}),({line[-1, 0]}, {line[-1, 1]}),{BOX}\n"
        text += "".join(f"{x:.2f} {y:.2f}\n" for x, y in line)
    return text


def _topaz(named):
    return "image_name\tx_coord\ty_coord\tscore\n" + _rows(
        named, lambda n, t, p, x, y: f"{n}\t{x:.0f}\t{y:.0f}\t0.0", True
    )


XY, HALF = "rlnCoordinateX rlnCoordinateY", BOX / 2
# By name: how the file's name ends, and what writes its text. Each follows its program's own writer.
FORMATS = {
    "RELION's ends": (
        "_manualpick.star",
        _star(f"{XY} rlnAutopickFigureOfMerit", lambda n, t, p, x, y: f"{x:.2f} {y:.2f} -999.0", True),
    ),
    "RELION's segments": (
        "_autopick.star",
        _star(f"{XY} rlnHelicalTubeID", lambda n, t, p, x, y: f"{x:.2f} {y:.2f} {t + 1}"),
    ),
    "points with no IDs": (".star", _star(XY, lambda n, t, p, x, y: f"{x:.2f} {y:.2f}")),
    "a table of particles": (
        "all.star",
        _star(
            f"rlnMicrographName {XY} rlnHelicalTubeID",
            lambda n, t, p, x, y: f"MotionCorr/job002/{n}.mrc {x:.2f} {y:.2f} {t + 1}",
        ),
    ),
    "Topaz": ("all.txt", _topaz),
    "Topaz, by micrograph": ("_picks.txt", _topaz),
    "crYOLO": (
        ".cbox",
        _star(
            "CoordinateX CoordinateY CoordinateZ Width Height Confidence filamentid",
            lambda n, t, p, x, y: f"{x - HALF:.2f} {y - HALF:.2f} <NA> {BOX} {BOX} 0.{p + 1} {t}.0",
            top="data_global\n\n_cbox_format_version 1.0\n\ndata_cryolo",
        ),
    ),
    "EMAN's segments": (".box", _helicon),
    "EMAN's ends": (
        "_boxes.txt",
        lambda named: _rows(
            named, lambda n, t, p, x, y: f"{x - HALF:.0f}\t{y - HALF:.0f}\t{BOX}\t{BOX}\t{-1 - p}", True
        ),
    ),
}


def cs_fields(project, folder, sign=-1.0):
    """Write the stacks as cryoSPARC's job J5 would, and return its particles' fields."""
    simulation, ctf = project.simulation, project.simulation.segments.ctf
    count, micrograph, pixel = (
        len(simulation.images),
        simulation.micrograph,
        simulation.experiment.pixel_angstrom,
    )
    (folder / "J5/extract").mkdir(parents=True)
    for number in np.unique(micrograph):
        mrcfile.write(
            folder / f"J5/extract/{number}_particles.mrc",
            simulation.images[micrograph == number],
            voxel_size=pixel,
        )
    rows, columns = 4092, 5760
    x, y = np.floor(simulation.coordinate_px).T
    fields = {
        "uid": FIRST_UID + np.arange(count, dtype="<u8"),
        "blob/path": np.array([f"J5/extract/{number}_particles.mrc" for number in micrograph], "S"),
        "blob/idx": (np.arange(count) - np.searchsorted(micrograph, micrograph)).astype("<u4"),
        "blob/shape": np.full((count, 2), simulation.experiment.box_px, "<u4"),
        "location/micrograph_path": np.array([f"J2/{number}.mrc" for number in micrograph], "S"),
        "location/micrograph_shape": np.full((count, 2), (rows, columns), "<u4"),
        "filament/filament_uid": FIRST_UID + simulation.segments.filament.astype("<u8"),
    }
    numbers = {
        "blob/psize_A": pixel,
        "blob/sign": sign,
        "ctf/accel_kv": 300,
        "ctf/cs_mm": 2.7,
        "ctf/amp_contrast": 0.1,
        "ctf/df1_A": ctf.defocus_u_angstrom,
        "ctf/df2_A": ctf.defocus_v_angstrom,
        "ctf/df_angle_rad": np.radians(ctf.astigmatism_deg),
        "location/center_x_frac": x / columns,
        "location/center_y_frac": y / rows,
        "filament/position_A": simulation.track_angstrom,
        "filament/filament_pose": -np.radians(simulation.segments.psi_deg),
    }
    return {**fields, **{name: np.full(count, values, "<f4") for name, values in numbers.items()}}


def save_cs(path, fields):
    records = np.zeros(len(fields["uid"]), [(name, one.dtype, one.shape[1:]) for name, one in fields.items()])
    for name, values in fields.items():
        records[name] = values
    with open(path, "wb") as file:
        np.save(file, records)
    return path


def band_likeness(ours, theirs, band_angstrom=(18, 12)):
    """The correlation of the middles of two maps within a band, whatever their grids."""
    spectra = []
    field = np.inf
    for volume, pixel in map(read_map, (ours, theirs)):
        field = min(field, len(volume) * pixel)
    frequencies = np.arange(-1 / band_angstrom[1], 1 / band_angstrom[1], 1 / field)
    for volume, pixel in map(read_map, (ours, theirs)):
        places = (np.arange(len(volume)) - len(volume) // 2) * pixel
        waves = np.exp(-2j * np.pi * np.outer(frequencies, places)) * np.exp(-((4 * places / field) ** 4))
        spectra.append(np.einsum("zyx,cz,by,ax->cba", volume, waves, waves, waves, optimize=True))
    radius = np.sqrt(frequencies[:, None, None] ** 2 + frequencies[:, None] ** 2 + frequencies**2)
    first, second = (
        one[(radius >= 1 / band_angstrom[0]) & (radius <= 1 / band_angstrom[1])] for one in spectra
    )
    return np.vdot(first, second).real / np.linalg.norm(first) / np.linalg.norm(second)
