"""Compiled kernels for the image. Run, this builds them. Python also imports it at every start.

numba keeps code for one exact CPU, so the image compiles for the two common levels of x86-64, as
far as the building machine has them. On any other CPU the kernels are compiled on first use.
"""

import contextlib
import os
import sys

LEVELS = {
    "x86-64-v4": {"avx512f", "avx512bw", "avx512cd", "avx512dq", "avx512vl"},
    "x86-64-v3": {"avx2", "bmi1", "bmi2", "f16c", "fma", "abm", "movbe"},
}


def levels_here() -> list[str]:
    """The best comes first."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as file:
        flags = {*next((line for line in file if line.startswith("flags")), "").split()}
        return [level for level, needed in LEVELS.items() if needed <= flags]
    return []


def use(shipped: str, cache: str) -> None:
    """numba reads a cache only where it can also write, so the kernels are copied there."""
    for level in levels_here()[:1]:
        source, target = os.path.join(shipped, level), os.path.join(cache, level)
        if os.path.isdir(source) and not os.path.isdir(target):
            import shutil

            draft = f"{target}.{os.urandom(8).hex()}"
            with contextlib.suppress(OSError):  # another process came first, or nothing is writable
                os.rename(shutil.copytree(source, draft), target)
            shutil.rmtree(draft, ignore_errors=True)
        if os.path.isdir(target):
            os.environ.update(NUMBA_CPU_NAME=level, NUMBA_CPU_FEATURES="", NUMBA_CACHE_DIR=target)


def exercise() -> None:
    """Call every kernel."""
    import tempfile

    import xarray as xr

    import dask_whiten as dw

    data = dw.datasets.make_scenario("linear", 3_000, random_state=0)
    data["y"] *= 1 + 9 * data["lon"]  # so that the kernel changes with place
    roles = {"features": ["x1"], "tile_size": 1_000, "metric": "sphere"}
    with tempfile.TemporaryDirectory() as folder:
        options = {"context": True, "scratch": folder, "row_order": "random", **roles}
        dw.whiten(data, target="y", **options).to_zarr(f"{folder}/w.zarr")
    dw.SpatialRegressor(**roles).fit(data[100:], "y").sample(data[:100], 2)
    data["y"] = data["lon"] ** 2 * data["lat"]  # so smooth that it needs double precision
    dw.SpatialRegressor(features=[]).fit(data[100:], "y").predict(data[:100])
    cube = xr.DataArray(data["x1"].to_numpy().reshape(5, 20, 30), dims=("t", "y", "x"))
    dw.fill_gaps(cube.where(cube < 1), ("x", "y"), time="t").compute()


def build(shipped: str) -> None:
    import subprocess

    for level in levels_here():
        own = {"NUMBA_CPU_NAME": level, "NUMBA_CPU_FEATURES": ""}
        own["NUMBA_CACHE_DIR"] = os.path.join(shipped, level)
        subprocess.run([sys.executable, __file__], env=os.environ | own, check=True)


if __name__ == "__main__":
    build(sys.argv[1]) if sys.argv[1:] else exercise()
elif "NUMBA_CPU_NAME" not in os.environ and "DASK_WHITEN_KERNELS" in os.environ:
    use(os.environ["DASK_WHITEN_KERNELS"], os.environ.get("NUMBA_CACHE_DIR", "/tmp/numba"))
