"""Comparing maps."""

import subprocess

import numpy as np
from scipy import ndimage

from shrec_scipion.io.maps import read_map


def likeness(first, second):
    """The correlation of the central thirds of two smoothed maps, less what any cylinder would share."""
    slabs = [np.array_split(ndimage.gaussian_filter(read_map(path)[0], 1), 3)[1] for path in (first, second)]
    return np.corrcoef(*((slab - slab.mean(axis=0)).ravel() for slab in slabs))[0, 1]


def reconstruct(star, out, symmetry, folder):
    """RELION's map from the poses in a STAR file, run in `folder`."""
    helix = f"--nr_helical_asu 3 --helical_rise {symmetry.rise_angstrom} --helical_twist {symmetry.twist_deg}"
    words = ["relion_reconstruct", "--i", star, "--o", out, "--ctf", "--sym", f"C{symmetry.cn}"]
    subprocess.run(words + helix.split(), cwd=folder, check=True, capture_output=True)
    return out
