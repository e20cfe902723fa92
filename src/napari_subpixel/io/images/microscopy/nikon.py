"""Nikon's nd2 files, through the optional nd2 package."""

from pathlib import Path

from ...errors import guarded, optional
from ..record import Axis, Image, in_order, modality_named, optics_from


def read_nd2(path: Path, channel_axis: int | None) -> list[Image]:
    """Open each stage position as an image."""
    with optional("nd2", path).ND2File(path) as file:
        letters, voxel = "".join(file.sizes).lower(), file.voxel_size()
        channels = file.metadata.channels or []
        calibrated = bool(channels) and channels[0].volume.axesCalibrated[0]
        names, rgb, lazy = (
            tuple(each.channel.name for each in channels),
            file.is_rgb,
            # nd2's wrapper would close the file while other threads read it.
            file.to_dask(wrapper=False),
        )
    scope = channels[0].microscope if channels else None
    optics = optics_from(
        wavelength=[each.channel.emissionLambdaNm for each in channels],
        colours=["#{:02X}{:02X}{:02X}".format(*each.channel.color[:3]) for each in channels],
        numerical_aperture=scope and scope.objectiveNumericalAperture,
        refractive_index=scope and scope.immersionRefractiveIndex,
        modality=[modality_named(" ".join(each.microscope.modalityFlags)) for each in channels],
    )
    letters = letters if "c" in letters else letters.replace("s", "c")
    known = {a: Axis(a, getattr(voxel, a), unit="micrometer") for a in "zyx" if calibrated}
    axes = [known.get(a, Axis(a if a in "tczyx" else "?")) for a in letters if a != "p"]
    before = (slice(None),) * letters.find("p")
    positions = (
        [lazy[*before, p] for p in range(lazy.shape[len(before)])] if "p" in letters else [lazy]
    )
    return [
        in_order(guarded(p, path), axes, channel_axis, channel_names=names, rgb=rgb, optics=optics)
        for p in positions
    ]
