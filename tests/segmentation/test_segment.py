import dask.array as da
import numpy as np
import pytest
import tifffile
from simulate import blocks, psnr
from skimage import draw, metrics

import napari_subpixel as sp


def test_threshold_reads_a_code_on_the_fine_grid(rng):
    truth = blocks(rng)
    seen = sp.simulate_acquisition(truth, 2, noise_sigma=0.03).astype("f4")
    assert (sp.segment(seen, factor=2) == truth).mean() > 0.995
    np.testing.assert_array_equal(sp.segment(truth, dark_objects=True), 1 - truth)


def test_touching_and_dim_cells_get_a_label_each(rng):
    image, centres = rng.normal(0.1, 0.02, (80, 100)), [(20, 20), (20, 38), (55, 30), (55, 75)]
    for centre, level in zip(centres, (1, 1, 1, 0.35), strict=True):
        image[draw.disk(centre, 11)] = level
    labels = sp.segment(image, "cells")
    assert (
        sorted(labels[centre] for centre in centres) == [1, 2, 3, 4] == list(np.unique(labels)[1:])
    )


def test_kmeans_is_repeatable_lazy_and_leaves_out_nodata(rng):
    classes = rng.integers(0, 3, (10, 140)).repeat(9, 0).repeat(9, 1)
    spectra = np.array([[10, 30, 50], [40, 30, 90], [0, 0, 0], [5, 50, 55]])
    scene = spectra[:, classes] + rng.normal(0, 2, (4, *classes.shape))
    scene[2], scene[0, :9] = -1, -1
    expected = (classes + 1) * (np.arange(90) >= 9)[:, None]
    options = {"n_classes": 3, "channel_axis": 0, "nodata": -1}
    np.testing.assert_array_equal(sp.segment(scene, "kmeans", **options), expected)
    lazy = sp.segment(da.from_array(scene, (1, 50, 300)), "kmeans", **options)
    assert lazy.npartitions == 2
    np.testing.assert_array_equal(lazy, expected)


def test_regions_are_connected_areas_of_one_value():
    bands = np.array([[[1, 1, 2, 1, np.nan]], [[5, 6, 6, 6, 6]]]).repeat(2, 1).repeat(2, 2)
    np.testing.assert_array_equal(
        sp.segment(bands, "regions", channel_axis=0)[0, ::2], [1, 2, 3, 4, 0]
    )


@pytest.mark.parametrize("method", ["threshold", "cells", "kmeans"])
def test_a_blank_image_has_no_objects(method):
    assert not sp.segment(np.full((2, 9, 9), np.nan), method).any()
    assert np.ptp(sp.segment(np.ones((9, 9)), method)) == 0


def test_compare_agrees_with_scikit_image(photo, rng):
    noisy = photo + rng.normal(0, 0.05, photo.shape)
    scores = sp.compare(noisy, photo, data_range=1)
    assert scores["psnr"] == pytest.approx(psnr(noisy, photo))
    assert scores["ssim"] == pytest.approx(
        metrics.structural_similarity(noisy, photo, data_range=1)
    )
    assert sp.compare([[0, 1, 2, 0]], [[0, 7, 0, 7]], labels=True) == {"jaccard": 1 / 3}
    with pytest.raises(ValueError, match="reference has shape"):
        sp.compare(photo[::2], photo)


def test_a_factor_finds_as_many_real_nuclei(public_data):
    image, mask = (
        tifffile.imread(public_data / f"microscopy/nuclei{n}.tif") for n in ("", "_mask")
    )

    def matched(labels):
        truth = mask.repeat(len(labels) // len(mask), 0).repeat(len(labels) // len(mask), 1)
        shared = metrics.contingency_table(truth, labels.astype(int)).toarray()
        overlap = shared / np.maximum(shared.sum(0) + shared.sum(1)[:, None] - shared, 1)
        return (overlap[1:, 1:].max(1) > 0.5).sum()

    assert matched(sp.segment(image, "cells", factor=2)) >= matched(sp.segment(image, "cells")) > 80
