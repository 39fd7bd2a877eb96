"""A folder that a RELION project can use as it is: a STAR file, and links to the stacks that it names."""

from __future__ import annotations

import re
from collections import Counter
from pathlib import Path, PurePosixPath
from typing import Any

from shrec_scipion.convert.columns import Columns
from shrec_scipion.convert.optics import blocks_of
from shrec_scipion.convert.to_star import image_names, make_rows, mrc_stacks
from shrec_scipion.io.particles import IMAGE
from shrec_scipion.io.results import PARTICLES
from shrec_scipion.io.star import write_star

# RELION reads these characters in a path as a format or an image number.
SPECIAL = re.compile(r"[#%:@]")


def export_particles(columns: Columns, particles: Any, folder: Path) -> None:
    """Write into an empty folder. Imported images keep their names, so the file fits their project too."""
    rows, stacks = make_rows(columns, particles), mrc_stacks(columns, folder / "Converted")
    names = _imported_stack_names(columns, stacks)
    if names is None:
        names = {
            name: f"Particles/{number:06d}_{SPECIAL.sub('_', path.stem)}.mrcs"
            for number, (name, path) in enumerate(stacks.items(), 1)
        }
        rows[IMAGE] = image_names(columns, names)
    for name, path in stacks.items():
        link = folder / names[name]
        if not link.exists():
            link.parent.mkdir(parents=True, exist_ok=True)
            link.symlink_to(path)
    write_star(folder / PARTICLES, {**blocks_of(particles), "particles": rows})


def _imported_stack_names(columns: Columns, stacks: dict[str, Path]) -> dict[str, str] | None:
    """The name that each file had at import, if all still fit their images and RELION can follow them."""
    if not columns.has("_" + IMAGE):
        return None
    pairs = set()
    for index, name, image in zip(*(columns.values[key] for key in ("_index", "_filename", "_" + IMAGE))):
        number, _, stack = image.partition("@")
        if not number.isdecimal() or int(number) != index:
            return None
        pairs.add((name, stack))
    uses = Counter(stack for _, stack in pairs)
    for name, stack in pairs:
        path = PurePosixPath(stack)
        # A link is made inside the folder only.
        is_reachable = Path(stack) == stacks[name] if path.is_absolute() else ".." not in path.parts
        if not is_reachable or uses[stack] > 1 or SPECIAL.search(stack) or path.suffix != ".mrcs":
            return None
    return dict(pairs) if len(pairs) == len(stacks) else None
