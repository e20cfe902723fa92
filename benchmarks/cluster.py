"""The bytes that the client sends and receives, on a cluster of local processes."""

import sys
import tempfile
from pathlib import Path

import numpy as np
import tifffile
from costs import photograph
from measure import succeeded


def client(shared, *arguments):
    """Run the command, counting every message. Its process holds no scheduler and no worker."""
    from distributed.comm import tcp

    from napari_subpixel.chunks import store
    from napari_subpixel.cli.main import main

    sizes, pack, unpack = [], tcp.to_frames, tcp.from_frames

    async def packed(*message, **options):
        frames = await pack(*message, **options)
        sizes.extend(memoryview(each).nbytes for each in frames)
        return frames

    async def unpacked(frames, **options):
        sizes.extend(memoryview(each).nbytes for each in frames)
        return await unpack(frames, **options)

    tcp.to_frames, tcp.from_frames = packed, unpacked
    if shared == "no":
        store.is_shared = lambda *_: False
    if status := main(arguments):
        sys.exit(status)
    print(sum(sizes))


def traffic(_):
    """The estimates' sample passes through the client in any case."""
    from distributed import Client
    from distributed.deploy.subprocess import SubprocessCluster

    yield "MB through the client", "workers see no files", "shared storage"
    with tempfile.TemporaryDirectory() as folder:
        source, out = Path(folder, "in.tif"), Path(folder, "out.zarr")
        tifffile.imwrite(source, np.tile(photograph(2048, 2048), (2, 2)))
        for count in (1, 4):
            options = {"threads_per_worker": 1, "dashboard_address": None, "host": "127.0.0.1"}
            with SubprocessCluster(n_workers=count, **options) as cluster:
                with Client(cluster) as watcher:
                    watcher.wait_for_workers(count)
                flags = [
                    "--prior=tikhonov",
                    "--overwrite",
                    "--scheduler",
                    cluster.scheduler_address,
                ]
                runs = [
                    succeeded(__file__, s, "resolve", source, out, *flags) for s in ("no", "yes")
                ]
            yield f"{count} worker(s)", *(f"{int(r.output.split()[-1]) / 1e6:.1f}" for r in runs)


TABLES = [traffic]

if __name__ == "__main__":
    client(*sys.argv[1:])
