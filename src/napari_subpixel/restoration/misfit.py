"""How much of what the fine bands leave of a coarse band is detail, and how much is misfit.

Real bands are resampled, sharpened by their makers and taken at other instants than the fine ones.
Undoing the sensor's blur would turn all of that into a checkerboard. Detail has passed through the
blur, so its power falls towards the Nyquist frequency, and that of misfit does not. So the
remainder's power is fitted as a · (S(f) + misfit), where S is a power law seen through the sensor.
Wiener's filter S / (S + misfit) then keeps the detail. Frequencies are in cycles a coarse pixel.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import product

import numpy as np
from scipy import fft

from .._kernels.smoothing import smoothed

#: The power of detail falls with this power of the frequency, as in most natural scenes.
_SLOPE = 2.0
#: Lower frequencies hold the band's own colours, which follow another law.
_LOWEST = 0.1
_MISFITS = np.r_[0, np.geomspace(0.003, 30, 25)]
#: A step of this share of the light beside it is half deconvolved. At 0.1, scores by Wald's
#: protocol fell by 0.4 dB or more.
_RINGING = 0.5


@lru_cache(maxsize=16)
def _detail_power(shape: tuple[int, ...], sigma: float) -> np.ndarray:
    """Return S at the frequencies of a cosine transform, with its nearest aliases."""
    down, across = np.meshgrid(*(np.arange(n) / (2 * n) for n in shape), indexing="ij", sparse=True)
    power = np.zeros(shape)
    for y, x in product((down, 1 - down), (across, 1 - across)):
        squared = y**2 + x**2 + 1e-9
        transfer = np.exp(-2 * (math.pi * sigma) ** 2 * squared) * np.sinc(y) * np.sinc(x)
        power += transfer**2 * squared ** (-_SLOPE / 2)
    return power.astype(np.float32)


def measure_misfit(remainders: Sequence[np.ndarray], sigma: float) -> float:
    """Return the misfit that makes windows of the remainder most likely, by Whittle's rule."""
    powers, models = [], []
    for remainder in remainders:
        down, across = (np.arange(n) / (2 * n) for n in remainder.shape)
        used = np.hypot(down[:, None], across) > _LOWEST
        powers.append(np.square(fft.dctn(remainder, norm="ortho"), dtype=float)[used])
        models.append(_detail_power(remainder.shape, sigma)[used])
    power, model = np.concatenate(powers), np.concatenate(models)
    if not power.any():
        return 0.0

    def cost(misfit: float) -> float:
        return math.log(np.mean(power / (model + misfit))) + np.mean(np.log(model + misfit))

    return float(min(_MISFITS, key=cost))


def without_misfit(remainder: np.ndarray, sigma: float, misfit: float) -> np.ndarray:
    """Apply Wiener's filter."""
    if not misfit:
        return remainder
    power = _detail_power(remainder.shape, sigma)
    return fft.idctn(fft.dctn(remainder) * (power / (power + np.float32(misfit))))


def least_nearby(plane: np.ndarray) -> np.ndarray:
    """Return the least value of each 3 × 3 pixels, several times sooner than scipy's filter."""
    padded = np.pad(plane, 1, "edge")
    rows = np.minimum(np.minimum(padded[:-2], padded[2:]), padded[1:-1])
    return np.minimum(np.minimum(rows[:, :-2], rows[:, 2:]), rows[:, 1:-1])


def implausible_part(remainder: np.ndarray, light: np.ndarray) -> np.ndarray:
    """Return the part of the remainder that must not be deconvolved.

    A fire, a saturated roof or a car that has moved leaves a step as large as the light beside it,
    and deconvolving that would ring down to black. Without this part, such places have the level
    of their surroundings.
    """
    step = -least_nearby(-np.abs(remainder - smoothed(remainder, 0.6)))
    # Beside a black shadow any step would be too large, and ringing there is held above zero.
    beside = np.maximum(np.abs(least_nearby(light)), smoothed(np.abs(light), 3.0) / 2)
    excess = np.square(np.minimum(step / (_RINGING * beside + 1e-20), 1e3))
    plausible = 1 / (1 + excess * excess)
    weight = plausible + np.float32(0.01)
    surroundings = smoothed(weight * remainder, 1.2) / smoothed(weight, 1.2)
    return (1 - plausible) * (remainder - surroundings)
