import dask.array as da
import numpy as np
import pytest
import tifffile
import zarr
from hypothesis import given
from hypothesis import strategies as st
from simulate import blocks, psnr
from skimage import data, measure, transform

import napari_subpixel as sp

BLIND_PRIORS = ["tikhonov", "tv", "weighted_tv", "capped_tv", "sqrt_tv", "l0"]


@pytest.fixture(scope="module")
def seen(photo):
    return sp.simulate_acquisition(photo, 2, noise_sigma=0.01).astype("f4")


def tv_energy(x, b, weight, isotropic):
    x = x.astype(float)
    dy, dx = np.diff(x, axis=0, append=x[-1:]), np.diff(x, axis=1, append=x[:, -1:])
    prior = np.hypot(dy, dx) if isotropic else np.abs(dy) + np.abs(dx)
    return ((sp.simulate_acquisition(x, 2) - b) ** 2).sum() / 2 + weight * prior.sum()


@pytest.mark.parametrize("isotropic", [True, False])
def test_solvers_agree_on_the_minimum_and_the_default_is_near_it(seen, isotropic):
    def energy(**options):
        x = sp.super_resolve(seen, weight=2e-3, data_range=1, isotropic=isotropic, **options)
        return tv_energy(x, seen, 2e-3, isotropic)

    least = energy(tol=0, max_num_iter=1500)
    assert least <= energy() <= 1.003 * least
    for solver in ("admm", "linearized_admm"):
        assert energy(solver=solver, tol=0, max_num_iter=1500) == pytest.approx(least, rel=1e-3)


def test_tikhonov_is_the_same_by_admm(seen):
    exact = sp.super_resolve(seen, prior="tikhonov", weight=0.02)
    iterated = sp.super_resolve(
        seen, prior="tikhonov", weight=0.02, solver="admm", tol=0, max_num_iter=600
    )
    np.testing.assert_allclose(iterated, exact, atol=1e-4)


@pytest.mark.parametrize("prior", BLIND_PRIORS)
def test_zero_tolerance_runs_exactly_so_many_iterations(seen, prior):
    solver = "admm" if prior == "tikhonov" else "auto"
    report = sp.super_resolve_with_report(seen, prior=prior, solver=solver, tol=0, max_num_iter=7)
    assert len(report.history) == 7


@pytest.mark.parametrize("weight", ["auto", "whiteness", "discrepancy"])
@pytest.mark.parametrize("prior", BLIND_PRIORS)
def test_every_prior_and_rule_beats_bicubic(photo, rng, prior, weight):
    truth = blocks(rng) if prior == "l0" else photo
    coarse = sp.simulate_acquisition(truth, 2, psf_sigma=0.8, noise_sigma=0.01).astype("f4")
    result = sp.super_resolve(coarse, prior=prior, weight=weight, psf_sigma=0.8)
    assert psnr(result, truth) > psnr(transform.rescale(coarse, 2, order=3), truth) + 1


def test_automatic_weight_is_near_the_best_and_finds_the_noise(photo, seen):
    report = sp.super_resolve_with_report(seen)
    best = max(psnr(sp.super_resolve(seen, weight=w), photo) for w in np.geomspace(1e-4, 1e-2, 9))
    assert psnr(report.image, photo) > best - 0.2
    assert report.noise[0] == pytest.approx(0.01, rel=0.3)
    np.testing.assert_array_equal(sp.super_resolve(seen, weight=report.weights[0]), report.image)


@pytest.mark.parametrize("prior", ["tikhonov", "tv"])
def test_discrepancy_leaves_a_residual_of_the_noises_size(seen, prior):
    report = sp.super_resolve_with_report(seen, prior=prior, weight="discrepancy", noise_sigma=0.02)
    assert report.residual().std() == pytest.approx(0.02, rel=0.05)
    assert report.mismatch() == pytest.approx(np.linalg.norm(report.residual()), rel=1e-4)


def test_weighted_tv_beats_plain_tv(photo, seen):
    assert psnr(sp.super_resolve(seen, prior="weighted_tv"), photo) > psnr(
        sp.super_resolve(seen), photo
    )


@pytest.mark.parametrize("prior", BLIND_PRIORS)
def test_larger_is_smoother_and_gain_and_offset_do_not_matter(seen, prior):
    usual = sp.super_resolve(seen, prior=prior)
    smoother = sp.super_resolve(seen, prior=prior, weight_scale=8)
    assert np.abs(np.diff(smoother)).sum() < np.abs(np.diff(usual)).sum()
    scaled = sp.super_resolve(seen * 1024 + 64, prior=prior)
    assert np.median(np.abs((scaled - 64) / 1024 - usual)) < 2e-3


def test_detail_as_fine_as_a_pixel_is_not_taken_for_noise(rng):
    truth, model = np.pad(blocks(rng, 24, 5), 28, constant_values=1), {"psf_sigma": 0.25}
    coarse = sp.simulate_acquisition(truth, 4, noise_sigma=0.01, **model)
    report = sp.super_resolve_with_report(coarse, 4, **model)
    assert report.noise[0] == pytest.approx(0.01, rel=0.5)
    assert sp.compare(report.image, truth, coarse=coarse)["gain_over_bicubic"] > 1


def test_a_dark_background_does_not_hide_the_photon_noise_of_objects(rng):
    light = np.pad(np.full((60, 60), 2500), 12, constant_values=4)
    assert sp.super_resolve_with_report(rng.poisson(light), psf_sigma=0).noise[0] > 25


def test_few_iterations_of_the_line_solver_still_end_flat(rng):
    coarse = sp.simulate_acquisition(blocks(rng), 2, noise_sigma=0.02).astype("f4")
    assert sp.super_resolve_with_report(coarse, prior="l0", max_num_iter=20).history[-1] < 3e-3


@pytest.mark.parametrize("solver", ["lines", "admm"])
@pytest.mark.parametrize("isotropic", [True, False])
def test_l0_is_exactly_piecewise_constant_and_beats_tv_on_a_code(rng, solver, isotropic):
    truth = blocks(rng)
    coarse = sp.simulate_acquisition(truth, 2, noise_sigma=0.02).astype("f4")
    result = sp.super_resolve(coarse, prior="l0", solver=solver, isotropic=isotropic)
    assert (
        measure.label(np.unique(result, return_inverse=True)[1], background=-1).max()
        < result.size / 15
    )
    assert psnr(result, truth) > psnr(sp.super_resolve(coarse), truth) + 1


@pytest.mark.parametrize("prior", ["tv", "l0"])
def test_a_noisy_band_gains_from_a_clean_ones_edges(rng, prior):
    truth = blocks(rng) * np.reshape([1, -1], (2, 1, 1))
    coarse = sp.simulate_acquisition(truth, 2, channel_axis=0)
    coarse = (coarse + rng.normal(0, [[[0.01]], [[0.25]]], coarse.shape)).astype("f4")
    apart, together = (
        sp.super_resolve(coarse, prior=prior, channel_axis=0, couple_channels=c)
        for c in (False, True)
    )
    assert psnr(together[1], truth[1]) > psnr(apart[1], truth[1]) + 1


def test_luminance_only_solves_the_luminance():
    rgb, mix = data.astronaut()[60:110, 200:250], [0.299, 0.587, 0.114]
    result = sp.super_resolve(rgb, channel_axis=-1, luminance_only=True)
    np.testing.assert_allclose(result @ mix, sp.super_resolve((rgb @ mix).astype("f4")), atol=0.05)
    np.testing.assert_allclose(result.mean((0, 1)), rgb.mean((0, 1)), rtol=1e-3)


def test_each_channel_has_its_own_blur(seen):
    result = sp.super_resolve(np.stack([seen, seen]), channel_axis=0, psf_sigma=(0.3, 0.7))
    np.testing.assert_array_equal(result[1], sp.super_resolve(seen, psf_sigma=0.7))


def test_a_lopsided_psf_does_not_ring_at_the_borders(photo):
    psf = np.outer([0.2, 1, 0.7, 0.4, 0.1], [0.5, 1, 0.2])
    truth = photo + np.linspace(0, 2, 144)
    coarse = sp.simulate_acquisition(truth, 2, psf=psf, noise_sigma=0.003)
    error = np.abs(sp.super_resolve(coarse, psf=psf) - truth)
    assert error.mean() < 0.8 * np.abs(sp.super_resolve(coarse) - truth).mean()
    assert error[:, [0, -1]].mean() < 2 * error.mean()


@pytest.mark.parametrize("sampling", ["bicubic", "box", "point"])
def test_tv_tv_fits_the_data_and_improves_a_guide_made_for_another_sampling(photo, sampling):
    model = {"sampling": sampling, "psf_sigma": 0}
    coarse = sp.simulate_acquisition(photo[:142], 2, **model)
    guide = transform.rescale(coarse, 2, order=3)
    report = sp.super_resolve_with_report(coarse, prior="tv_tv", guide=guide, **model)
    assert report.mismatch() < 1e-9 < 0.1 < report.mismatch(guide)
    assert psnr(report.image, photo[:142]) > psnr(guide, photo[:142])


def test_a_large_beta_keeps_a_guide_that_fits(photo):
    coarse = sp.simulate_acquisition(photo, 2)
    errors = [
        np.abs(sp.super_resolve(coarse, prior="tv_tv", guide=photo, beta=b) - photo).mean()
        for b in (0, 20)
    ]
    assert errors[1] < errors[0] / 20


@pytest.mark.parametrize("prior", [*BLIND_PRIORS[:-1], "tv_tv"])
def test_tiled_equals_whole(photo, prior):
    image = sp.simulate_acquisition(data.camera()[:298, :266] / 255, 2, noise_sigma=0.01)
    guide = transform.rescale(image, 2, order=3) if prior == "tv_tv" else None
    whole = sp.super_resolve(image, prior=prior, guide=guide)
    difference = np.abs(sp.super_resolve(image, prior=prior, guide=guide, tile_size=48) - whole)
    assert max(difference.mean(0).max(), difference.mean(1).max()) < 1.5e-3


def test_l0_jumps_no_more_at_seams_than_elsewhere(photo):
    image = sp.simulate_acquisition(data.camera()[:320, :320] / 255, 2, noise_sigma=0.02).astype(
        "f4"
    )
    tiled, whole = (sp.super_resolve(image, prior="l0", tile_size=size) for size in (80, 160))
    steps = [
        np.abs(x[160] - x[159]).mean() + np.abs(x[:, 160] - x[:, 159]).mean()
        for x in (tiled, whole)
    ]
    assert steps[0] < 1.3 * steps[1]


def test_lazy_input_stays_lazy_with_a_task_for_each_tile(seen, tmp_path):
    stack = np.stack([seen, seen[::-1] * 3])
    stored = zarr.create_array(tmp_path / "in.zarr", data=stack, chunks=(2, 17, 72))
    result = sp.super_resolve(stored, channel_axis=0, tile_size=40)
    assert result.chunks == ((1, 1), (80, 64), (80, 64))
    np.testing.assert_array_equal(result, sp.super_resolve(stack, channel_axis=0, tile_size=40))


def test_a_blank_sample_does_not_hide_a_lone_object(seen):
    stack = np.zeros((600, 12, 12), np.float32)
    stack[7] = seen[30:42, 30:42]
    np.testing.assert_array_equal(sp.super_resolve(stack)[7], sp.super_resolve(stack[7]))


def test_missing_pixels_leave_no_halo(seen):
    missing = np.add(*np.indices(seen.shape)) < 40
    results = [
        sp.super_resolve(np.where(missing, np.nan, seen)),
        sp.super_resolve(np.where(missing, -9999, seen), nodata=-9999),
        sp.super_resolve(np.ma.masked_array(seen, missing)),
    ]
    np.testing.assert_array_equal(results[0], results[1])
    np.testing.assert_array_equal(results[0], results[2])
    assert np.nanmean(np.abs(results[0] - sp.super_resolve(seen))[:90, :90]) < 0.005


@given(
    st.sampled_from([(1, 1), (1, 13), (9, 1), (2, 2), (7, 11), (16, 9), (53, 5)]),
    st.sampled_from(["?", "u1", "i1", ">u2", "<i4", "u8", "f2", ">f4", "f8", ">f8"]),
    st.sampled_from(BLIND_PRIORS),
    st.integers(1, 8),
    st.sampled_from(["box", "bicubic", "lanczos3", "point"]),
    st.sampled_from([None, 0, 1, 2]),
    st.booleans(),
    st.integers(1, 20),
)
def test_any_array_gives_a_finite_result(shape, dtype, prior, factor, sampling, axis, holes, chunk):
    rng = np.random.default_rng(chunk)
    image = (rng.random((2, *shape)) * 100 // (50 if dtype == "?" else 1)).astype(dtype)[:, ::-1]
    missing = rng.random(image.shape) < 0.3 * holes
    image = np.moveaxis(np.ma.masked_array(image, missing), 0, axis or 0)
    before = image.copy()
    options = {"prior": prior, "sampling": sampling, "channel_axis": axis, "max_num_iter": 15}
    result = sp.super_resolve(image, factor, **options)
    assert result.dtype == ("f8" if "f8" in dtype else "f4")
    assert image.tobytes() == before.tobytes()
    np.testing.assert_array_equal(
        sp.super_resolve(da.from_array(image, chunk), factor, **options), result
    )
    result = np.moveaxis(result, axis or 0, 0)
    np.testing.assert_array_equal(~np.isfinite(result), missing.repeat(factor, 1).repeat(factor, 2))
    if not holes and sampling != "point" and max(shape) < 50:
        assert result.mean() == pytest.approx(before.astype(float).mean(), rel=0.02)


@pytest.mark.parametrize("prior", BLIND_PRIORS)
def test_a_constant_image_comes_back_constant(prior):
    np.testing.assert_array_equal(
        sp.super_resolve(np.full((9, 8), 77, "u1"), 3, prior=prior), np.full((27, 24), 77)
    )


@pytest.mark.parametrize("gain", [1e-30, 1e30])
def test_extreme_units(seen, gain):
    np.testing.assert_allclose(
        sp.super_resolve(seen * gain) / gain, sp.super_resolve(seen), atol=1e-3
    )


@pytest.mark.parametrize(
    ("named", "arguments"),
    [
        ("factor", {"factor": 1.5}),
        ("factor", {"factor": 9}),
        ("factor", {"factor": True}),
        ("image", {"image": np.ones(5)}),
        ("image", {"image": np.ones((0, 5))}),
        ("image", {"image": np.ones((4, 4), complex)}),
        ("image", {"image": "photo.tif"}),
        ("image", {"image": np.broadcast_to(1.0, (10**6, 10**6))}),
        ("psf", {"psf": np.zeros((3, 3))}),
        ("psf", {"psf": np.ones((0, 0))}),
        ("psf_sigma", {"psf_sigma": (1, 2)}),
        ("weight", {"weight": -1}),
        ("weight", {"weight": np.nan}),
        ("weight", {"weight": "best"}),
        ("channel_axis", {"channel_axis": 0}),
        ("solver", {"solver": "lines"}),
        ("guide", {"prior": "tv_tv"}),
        ("guide", {"prior": "tv_tv", "guide": np.ones((8, 9))}),
        ("luminance_only", {"luminance_only": True}),
    ],
)
def test_bad_arguments_are_named(named, arguments):
    with pytest.raises((ValueError, TypeError), match=named):
        sp.super_resolve(**{"image": np.eye(4)} | arguments)


def test_flat_regions_have_no_step_between_tiles(rng, tmp_path, command):
    truth = np.full((192, 192), 100.0)
    truth[40:150, 70:170], truth[100:120, :30] = 160, 40
    seen = sp.simulate_acquisition(truth, 2, noise_sigma=3).astype("f4")
    fine = sp.super_resolve(seen, prior="l0", tile_size=32)
    for region in (np.s_[:30], np.s_[50:140, 80:160]):
        assert np.unique(fine[region], return_counts=True)[1].max() > 0.99 * fine[region].size
    assert np.abs(fine - truth).mean() < 0.5
    tifffile.imwrite(tmp_path / "in.tif", seen)
    command("resolve", tmp_path / "in.tif", tmp_path / "out.tif", "--prior=l0", "--tile-size=32")
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "out.tif"), fine)
