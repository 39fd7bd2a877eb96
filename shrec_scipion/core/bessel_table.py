"""Bessel functions of many orders at once."""

from __future__ import annotations

import numpy as np
from scipy import fft

# The most arguments whose transforms are in memory at once.
ARGUMENTS_AT_ONCE = 2048


def bessel_table(largest_order: int, largest_x: float, step: float) -> np.ndarray:
    """(largest_order + 1, m) float32: J_n at multiples of `step`, from 0 to past `largest_x`.

    J_n(x) is the n-th Fourier coefficient of exp(i x sin t), so one FFT gives every order at once.
    """
    x = np.arange(int(largest_x / step) + 2, dtype=np.float32) * np.float32(step)
    # J_n(x) has died away by n = x + 5 x^(1/3), and nothing lower may alias onto the orders kept.
    size = fft.next_fast_len(int(largest_order + largest_x + 5 * np.cbrt(largest_x)) + 8, real=True)
    sines = np.sin(2 * np.pi * np.arange(size) / size).astype(np.float32)
    table = np.empty((largest_order + 1, len(x)), np.float32)
    for block in np.array_split(np.arange(len(x)), 1 + len(x) // ARGUMENTS_AT_ONCE):
        phase = np.outer(x[block], sines)
        # The cosine holds the even orders and the sine the odd, so their real sum holds them all.
        spectrum = fft.fft(np.cos(phase) + np.sin(phase))[:, : largest_order + 1] / size
        table[:, block] = (spectrum.real - spectrum.imag).T
    return table
