"""The kernels on one spot, against Gaussians in plain numpy whose shape is their width."""

import numpy as np
import pytest
from scipy import ndimage
from simulate import light

from napari_subpixel.localization.fitting import canvas as drawing
from napari_subpixel.localization.fitting import search
from napari_subpixel.localization.psf.refitting import Profile

SHAPE = (20, 24)


@pytest.fixture(params=[1.1, 2.6])
def scene(request, rng):
    profile = Profile(request.param)
    canvas = drawing.blank_canvas(SHAPE, profile.model())
    weight, residual = canvas.view(canvas.weight), canvas.view(canvas.residual)
    weight[...], residual[...] = rng.uniform(0.5, 1, SHAPE), rng.normal(size=SHAPE)

    def spot(y, x, shape):
        row = int(shape)
        ends = [
            light([(y, x)], 1, SHAPE, profile.sigma * np.exp(w)) for w in profile.axis[row:][:2]
        ]
        return ends[0] + (shape - row) * (ends[1] - ends[0])

    return canvas, weight, residual, spot


def stamps(spot, at):
    """The table is linear between its entries, so each slope is a chord over about as much."""
    steps = np.diag([0.06, 0.06, 0.01])
    return np.stack([spot(*at), *((spot(*at + d) - spot(*at - d)) / (2 * d.sum()) for d in steps)])


A, B = np.array([1.3125, 9.625, 4.3]), np.array([3.0625, 8.375, 5.6])


def test_products_and_overlaps(scene):
    canvas, weight, residual, spot = scene
    first, second = stamps(spot, A), stamps(spot, B)
    assert drawing.pull(canvas, *A) == pytest.approx(
        [(first[0] * weight * other).sum() for other in (residual, first[0])], abs=2e-3
    )
    sums = drawing.products(canvas, *A)
    drawing.render(canvas, *A, 0)
    drawing.render(canvas, *B, 1)
    for part, stamp in enumerate(first):
        pull, *own = sums[part]
        assert pull == pytest.approx((stamp * weight * residual).sum(), abs=0.02)
        np.testing.assert_allclose(own, (stamp * weight * first[part:]).sum((1, 2)), atol=1.5e-3)
        ours = drawing.stamp_at(canvas, 0, part)
        shared = [
            drawing.overlap(canvas, A, ours, B, drawing.stamp_at(canvas, 1, k)) for k in range(4)
        ]
        np.testing.assert_allclose(shared, (stamp * weight * second).sum((1, 2)), atol=1e-3)


def test_painting_changes_the_residual_and_chi_square(scene):
    canvas, weight, residual, spot = scene
    old = (*A, 0.0)
    for new in [(*A, 50.0), (1.6, 9.1, 4.0, 70.0), (*B, 20.0)]:
        expected = residual + old[3] * spot(*old[:3]) - new[3] * spot(*new[:3])
        change = (weight * (expected**2 - residual**2)).sum()
        drawing.draw(canvas, *old[:3], 0)
        found = drawing.exchange(canvas, old, new) if old[3] else drawing.paint(canvas, *new)
        assert found == pytest.approx(change, rel=0.01)
        np.testing.assert_allclose(residual, expected, atol=0.02)
        old = new


def test_the_models_error_adds_to_the_variance(scene):
    canvas, weight, _, spot = scene
    expected = 1 / (1 / weight + 30 * spot(*A))
    drawing.add_variance(canvas, *A, 30.0)
    np.testing.assert_allclose(weight, expected, rtol=5e-3)


def test_shape_misfit_sees_an_elongated_spot(scene):
    canvas, weight, residual, spot = scene
    weight[...], half = 1, 0.1 * canvas.sigma
    residual[...] = (spot(10.06 + half, 12.06, 4) + spot(10.06 - half, 12.06, 4)) / 2
    residual -= spot(10.06, 12.06, 4)
    _, plus, cross, information = drawing.shape_misfit(canvas, 10.06, 12.06, 4.0)
    assert (plus / information, cross / information) == pytest.approx(
        [half**2 / 4, 0], abs=half**2 / 40
    )


@pytest.mark.parametrize("shape", [(5, 7), (131, 37)])
def test_the_search_filters_as_scipy_does(rng, shape):
    model = Profile(1.1).model()
    canvas, residual = drawing.blank_canvas(shape, model), rng.normal(size=shape)
    canvas.view(canvas.weight)[...], canvas.view(canvas.residual)[...] = 4, residual
    # Two terms make the first atom, and one the second.
    taps, owners = rng.normal(size=(3, 2, 2 * model.reach + 1)).astype("f4"), np.array([0, 0, 1])
    dictionary = search.dictionary_of(model, 4, canvas)._replace(taps=taps, owners=owners)
    search.with_violators(canvas, dictionary, 1e9, np.empty((0, 5)))
    a, b, c = (ndimage.correlate(2 * residual, np.outer(*t), mode="constant") for t in taps)
    found = canvas.view(dictionary.room[1, : len(canvas.weight)])
    np.testing.assert_allclose(found, np.maximum(a + b, c), atol=1e-3)
