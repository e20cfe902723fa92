"""Work out a stack's model in three dimensions, by trial solves of one small block.

1. A pilot solve shows what the specimen is made of, which picks the prior.
2. What the pilot leaves unexplained tells how well the PSF fits. For a computed PSF, the aperture
   and the spherical aberration are changed for as long as that leaves clearly less.
3. The misfit that remains counts as noise, in the dark as much as elsewhere.
4. The self-check raises the weight while too much of the result is noise, and measures what two
   exposures would share along y and x, and along z.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from scipy import fft, ndimage

from .._kernels.smoothing import smoothed
from .._steps import Steps
from ..chunks.sampling import SampleBlock
from ..detector.noise_spectrum import cosine_frequencies
from ..optics.beads import packed, unpacked
from ..optics.microscope import Microscope
from ..optics.volume import Volume
from ..restoration.perturbation import STEP
from ..restoration.planes import Restorer
from ..restoration.volumes import Deconvolved
from .channel import Choice
from .depth_trials import Trials
from .finding import Finding
from .spectrum import period_at_limit

_ITERATIONS = 20
#: Each prior's least weight, in noise deviations. Chosen on simulated fibres and nuclei, and on one
#: real nucleus.
_WEIGHTS = {"tv": 0.016, "fibres": 0.005}
_LOOKS = {"tv": "solid bodies", "fibres": "fibres, spots and membranes"}
#: A specimen is solid if this share of its squared light lies in thick bodies. Five solid ones had
#: 0.48 or more, and seven thin or hollow ones 0.39 or less.
_SOLID = 0.43
#: A real objective is a little worse than its label.
_USUAL_APERTURE = 0.98
#: The steps by which the aperture (as a share) and the aberration (in radians) are tried.
_APERTURE_STEP = 0.06
_ABERRATION_STEP = 0.7
_MOST_STEPS = 4
#: Optics count as better if they leave this share of the misfit, or less.
_CLEARLY_BETTER = 0.98
#: No objective is better than its label, and a sharper PSF can fit more of anything. So a higher
#: aperture has to leave as little as this share.
_MISLABELLED = 0.7
#: While the stated aperture leaves no more than this many times the noise, no aberration is sought.
_FITS = 1.08
#: A PSF does not fit if it leaves both so many times the noise, and this share of the light.
_MOST_MISFIT = 2.0
_MOST_LIGHT_LEFT = 0.03
#: The weight is raised while noise makes more than this share of the result's squared slopes.
_MOST_NOISE = 0.12


def study_depth(
    restorer: Restorer, choice: Choice, windows: list[np.ndarray], block: SampleBlock
) -> Steps[Finding]:
    """Turn what was found of a stack's planes into its model in depth.

    `windows` are those planes, as (1, y, x) with NaN where missing.
    """
    assert restorer.volume
    stated, measured = replace(restorer.volume, factor=1), choice.measured
    model = _detector_model(choice)
    model["psf_sigma"] = stated.width
    trials = Trials.of(restorer, model, windows[:4], block, measured.noise.typical)
    volume, pilot_solver = _usual(stated), trials.solver("tv", _WEIGHTS["tv"])
    pilot = yield from trials.solve(pilot_solver, volume)
    misfit = trials.misfit(pilot_solver, pilot)
    yield 0.2
    if isinstance(volume.optics, Microscope):
        volume, misfit = yield from _refined(trials, pilot_solver, volume, misfit)
    yield 0.6
    prior = _prior(pilot.fine, volume, choice.spectrum.resolution)
    trials = trials.allowing_for(misfit)
    check = yield from _self_check(trials, volume, prior, _WEIGHTS[prior])

    model = trials.model | {"prior": prior, "weight": trials.weight(check.strength)}
    model |= {"max_num_iter": _ITERATIONS, "depth": stored(volume)}
    lateral = max(check.lateral, 2.0)
    text = _description(choice, stated, volume, prior, lateral, check.axial)
    warnings = _warnings(choice, volume, misfit)
    return Finding(model, text, warnings, lateral, check.axial)


def stored(volume: Volume) -> dict[str, Any]:
    """Return what a model keeps of its PSF."""
    if isinstance(volume.optics, Microscope):
        return {"microscope": asdict(volume.optics), "z_ratio": volume.z_ratio}
    return {"psf": packed(volume.optics), "z_ratio": volume.z_ratio}


def volume_of(kept: dict[str, Any], factor: int) -> Volume:
    """Return the operator that `stored` kept."""
    optics = unpacked(kept["psf"]) if "psf" in kept else Microscope(**kept["microscope"])
    return Volume(optics, kept["z_ratio"], factor)


def _detector_model(choice: Choice) -> dict[str, Any]:
    """Return the planes' model with the level of true darkness, and with white noise.

    Even the darkest planes hold haze, which the PSF explains. True darkness has no photon noise.
    """
    model = choice.model()
    model.update(noise_spectrum=None, noise_stripes=None, resolution=None)
    dark, gain, lowest = model["noise_sigma"], model["noise_gain"], model["lower_bound"]
    if not gain:
        return model | {"background": lowest}
    haze = 0.9 * dark**2 / gain
    if lowest is not None:
        haze = min(haze, model["background"] - lowest)
    noise = math.sqrt(dark**2 - gain * haze)
    return model | {"background": model["background"] - haze, "noise_sigma": noise}


def _usual(stated: Volume) -> Volume:
    if not isinstance(stated.optics, Microscope):
        return stated
    optics = replace(stated.optics, aperture=_USUAL_APERTURE * stated.optics.aperture)
    return replace(stated, optics=optics)


def _refined(
    trials: Trials, solver: Restorer, volume: Volume, misfit: float
) -> Steps[tuple[Volume, float]]:
    """Return the aperture, and then the aberration, that leave the least misfit, with that."""

    def misfit_with(optics: Microscope) -> Steps[float]:
        return trials.misfit(
            solver, (yield from trials.solve(solver, replace(volume, optics=optics)))
        )

    start = volume.optics
    assert isinstance(start, Microscope)

    def with_aperture(steps: float) -> Microscope:
        aperture = start.aperture * (1 - _APERTURE_STEP * steps)
        return replace(start, aperture=min(aperture, 0.995 * start.index))

    # No wider aperture could leave clearly less than a misfit that is near the noise.
    widest = -_MOST_STEPS if misfit * _MISLABELLED > 0.9 else 0
    steps, lowest = yield from _descend(
        lambda step: misfit_with(with_aperture(step)), misfit, widest
    )
    if steps < 0 and lowest > _MISLABELLED * misfit:
        steps, lowest = 0.0, misfit
    if steps == 0 and misfit < _FITS:
        return volume, misfit
    opened, misfit = with_aperture(steps), lowest

    def with_aberration(steps: float) -> Microscope:
        return replace(opened, aberration=_ABERRATION_STEP * steps)

    steps, misfit = yield from _descend(
        lambda step: misfit_with(with_aberration(step)), misfit, -_MOST_STEPS
    )
    return replace(volume, optics=with_aberration(steps)), misfit


def _descend(
    misfit_at: Callable[[int], Steps[float]], at_zero: float, least: int
) -> Steps[tuple[float, float]]:
    """Walk downhill in whole steps from 0. Return a parabola's lowest point, and its value."""
    misfits = {0: at_zero, 1: (yield from misfit_at(1))}
    direction = 1 if misfits[1] < at_zero else -1
    best = max(direction, 0)
    while least < best < _MOST_STEPS:
        misfits[best + direction] = yield from misfit_at(best + direction)
        if misfits[best + direction] >= misfits[best]:
            break
        best += direction
    else:
        return float(best), misfits[best]
    before, at, after = (misfits[best + side] for side in (-1, 0, 1))
    offset = 0.5 * (before - after) / max(before - 2 * at + after, 1e-9)
    lowest = at - 0.25 * (before - after) * offset
    if lowest > _CLEARLY_BETTER * at_zero:
        return 0.0, at_zero
    return best + offset, lowest


def _prior(light: np.ndarray, volume: Volume, resolution: float) -> str:
    """Choose by how much of a pilot's light lies in bodies far thicker than what is resolved."""
    light = np.maximum(light - np.percentile(light, 20), 0)
    width = max(volume.width, 0.6)
    side = 2 * round(max(3 * width, resolution)) + 1
    thick = ndimage.grey_opening(smoothed(light, width), (3, side, side))
    share = np.square(thick, dtype=float).sum() / (np.square(light, dtype=float).sum() + 1e-300)
    return "tv" if share > _SOLID else "fibres"


@dataclass(frozen=True)
class _Check:
    strength: float
    #: The periods that are resolved, in pixels and in planes.
    lateral: float
    axial: float


def _self_check(trials: Trials, volume: Volume, prior: str, strength: float) -> Steps[_Check]:
    """Solve with and without more noise, as `self_check` does for planes."""
    solver = trials.solver(prior, strength)
    noise = trials.noise(solver)
    for attempt in range(3):
        solved = yield from trials.solve(solver, volume)
        other = yield from trials.solve(solver, volume, STEP * noise)
        change = (other.fine - solved.fine) / STEP
        share = _squared_slopes(change) / (_squared_slopes(solved.fine) + 1e-300)
        if share < 1.3 * _MOST_NOISE or attempt == 2:
            break
        # The share falls about in proportion to the weight.
        ratio = min(share / _MOST_NOISE, 6)
        strength, solver = strength * ratio, solver.scaled(ratio)
    strength *= min(max(share / _MOST_NOISE, 1), 2)
    return _Check(strength, *_resolved(solved, change, noise))


def _squared_slopes(stack: np.ndarray) -> float:
    return float(sum(np.square(np.diff(stack, axis=axis), dtype=float).sum() for axis in (1, 2)))


def _resolved(solved: Deconvolved, change: np.ndarray, noise: np.ndarray) -> tuple[float, float]:
    """Return the finest periods, across and along z, that the data holds and the result repeats.

    Powers are summed in cells of the two frequencies. A period is resolved if any of its cells is.
    """
    planes = len(change)
    across = np.hypot(*np.ix_(*map(cosine_frequencies, change.shape[1:])))
    rings, layers = max(min(change.shape[1:]) // 3, 2), max(planes // 2, 2)
    ring = np.minimum(across * 2 * rings, rings).astype(int)
    layer = np.arange(planes) * layers // planes
    cell = (layer[:, None, None] * (rings + 1) + ring).ravel()
    # The faces of a bright stack would otherwise spill over all frequencies along z.
    taper = np.hanning(planes + 2)[1:-1, None, None]

    def power(stack: np.ndarray) -> np.ndarray:
        spectrum = fft.dctn((stack - stack.mean(0)) * taper + stack.mean(0) - stack.mean())
        sums = np.bincount(cell, np.square(spectrum, dtype=float).ravel(), layers * (rings + 1))
        return sums.reshape(layers, -1)[:, :rings] + 1e-300

    recorded = 1 / (1 + power(noise) / power(solved.fitted))
    shared = np.minimum(recorded, 1 - power(change) / power(solved.fine))
    lateral = period_at_limit((np.arange(rings) + 0.5) / (2 * rings), shared.max(0))
    return lateral, period_at_limit((np.arange(layers) + 0.5) / (2 * layers), shared.max(1))


def _description(
    choice: Choice, stated: Volume, used: Volume, prior: str, lateral: float, axial: float
) -> str:
    known, optics = choice.known, used.optics
    along_z = f"{axial:.1f} planes"
    if known.z_step and known.pixel_size:
        along_z = known.length(axial * known.z_step / known.pixel_size)
    psf = "the measured PSF"
    if isinstance(optics, Microscope) and isinstance(stated.optics, Microscope):
        psf = f"a computed PSF ({', '.join(_optical_notes(stated.optics, optics))})"
    parts = [psf, _LOOKS[prior], f"signal to noise {choice.measured.peak:.0f}"]
    return f"resolves {known.length(lateral)}, and {along_z} along z; " + ", ".join(parts)


def _optical_notes(stated: Microscope, used: Microscope) -> Sequence[str]:
    notes = ["widefield"]
    if used.pinhole is not None:
        notes = [f"confocal, pinhole {used.pinhole:.2g} AU"]
    if math.isclose(used.aperture, _USUAL_APERTURE * stated.aperture):
        notes.append(f"NA {stated.aperture:g}")
    else:
        notes.append(f"NA {used.aperture:.2f} fits better than {stated.aperture:g}")
    if used.aberration:
        notes.append(f"spherical aberration {used.aberration:.1f} rad")
    if used.specimen_index:
        notes.append(f"specimen's index {used.specimen_index:g}")
    return notes


def _warnings(choice: Choice, volume: Volume, misfit: float) -> tuple[str, ...]:
    measured, spectrum = choice.measured, choice.spectrum
    remedy = (
        "check the aperture, wavelength, kind of microscope and voxels, or the beads' voxels, and "
        "whether the stack was processed already"
    )
    stands_out = spectrum.detail * measured.span >= measured.noise.typical
    # A blur of under half a pixel cannot be measured well.
    if stands_out and math.hypot(spectrum.blur, 0.4) < 0.85 * volume.width:
        return (f"the stack is sharper than its PSF allows, so the result may ring; {remedy}",)
    light_left = misfit * measured.noise.typical / max(measured.mean_light, 1e-300)
    if misfit > _MOST_MISFIT and light_left > _MOST_LIGHT_LEFT:
        return (
            f"the PSF does not fit: it leaves {misfit:.1f} times the noise unexplained, so the "
            f"result was smoothed more and may still show ghosts; {remedy}",
        )
    return ()
