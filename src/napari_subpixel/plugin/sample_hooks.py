"""The samples that napari.yaml names."""

from .. import samples
from .channels import to_layers
from .hooks import with_scale_bar
from .image_layers import LayerData, to_layer


def nuclei() -> list[LayerData]:
    """Open the real fluorescence image."""
    return with_scale_bar([to_layer(samples.nuclei())])


def tissue() -> list[LayerData]:
    """Open the real micrograph."""
    return [to_layer(samples.tissue())]


def code() -> list[LayerData]:
    """Open the simulated code."""
    return [to_layer(samples.code())]


def landscape() -> list[LayerData]:
    """Open the simulated multispectral scene."""
    return with_scale_bar(to_layers(samples.landscape()))


def burst() -> list[LayerData]:
    """Open the simulated burst."""
    return [to_layer(samples.burst())]


def molecules() -> list[LayerData]:
    """Open the simulated movie."""
    return with_scale_bar([to_layer(samples.molecules())])


def molecules_in_depth() -> list[LayerData]:
    """Open the simulated beads and their movie."""
    return [to_layer(each) for each in samples.molecules_in_depth()]
