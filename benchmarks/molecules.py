"""CEL0 against ℓ1 in Pragliola et al.'s experiment, and the real movies as pictures."""

import numpy as np
from measure import COMMAND, beside, match, succeeded

import napari_subpixel as sp


def cel0_and_l1(_):
    """We do not have the paper's image. These five each have 200 equal molecules, placed at random.

    Its noise is a share "of the noiseless signal", which is taken here to be of the peak.
    """
    published = {
        (2, 0.01): {"cel0": (0.9951,) * 3, "l1": (0.6126,) * 3},
        (3, 0.02): {"cel0": (0.3042, 0.7832, 0.8072), "l1": (0.2451, 0.2957, 0.2957)},
    }
    methods = {
        "l1, on the grid": {"penalty": "l1", "refine": False},
        "cel0, on the grid": {"refine": False},
        "cel0, on the grid, whiteness": {"refine": False, "threshold": "whiteness"},
        "cel0, refined (the default)": {},
    }
    yield "Jaccard within", "0 fine pixels", "2", "4"
    for (blur, noise), theirs in published.items():
        fine = np.zeros((5, 256 * 256))
        for seed, image in enumerate(fine):
            image[np.random.default_rng(seed).choice(image.size, 200, replace=False)] = 1
        fine = fine.reshape(-1, 256, 256)
        # The operator mirrors light at a border, where a camera loses it. A dark margin does too.
        wider, inner = np.pad(fine, [(0, 0), (16, 16), (16, 16)]), np.s_[:, 8:-8, 8:-8]
        peak = sp.simulate_acquisition(wider, 2, psf_sigma=blur / 2).max()
        seen = sp.simulate_acquisition(wider, 2, psf_sigma=blur / 2, noise_sigma=noise * peak)[
            inner
        ]
        for name, options in methods.items():
            totals = np.zeros((3, 3))
            for frame, truth in zip(seen, fine, strict=True):
                table = sp.localize(frame, psf_sigma=blur / 2, factor=2, **options)
                found = np.rint(2 * table[["y", "x"]].to_numpy() + 0.5)
                totals += [match(found, np.argwhere(truth), within) for within in (0, 2, 4)]
            pairs = zip(
                totals[:, 0] / totals[:, 1], theirs[options.get("penalty", "cel0")], strict=True
            )
            yield f"blur {blur}, noise {noise:.0%}: {name}", *(beside(*pair, 3) for pair in pairs)


def real_movies(folders):
    """Neither has a truth, so the pictures are there to be looked at."""
    yield "picture", "what the command says"
    for name, pixel in [("isbi_bundled_tubes", 100), ("scmos_experiment.tif", 160)]:
        movie = folders.data / "molecules" / name
        table, picture = (folders.out / (movie.stem + ending) for ending in (".csv", ".png"))
        usage = succeeded(*COMMAND, "localize", movie, table, "--pixel-size", pixel, "--overwrite")
        succeeded(*COMMAND, "render", table, picture, "--bin-size", pixel / 10, "--overwrite")
        said = [
            line for line in usage.output.splitlines() if line.startswith(("Found", "PSF", "Gain"))
        ]
        yield picture.name, "; ".join(" ".join(line.rstrip(".").split()) for line in said)


TABLES = [cel0_and_l1, real_movies]
