import shutil
import subprocess
import sys
import zipfile

from tests.helpers import ROOT


def test_the_wheel_is_pure_and_has_every_file(tmp_path):
    ignored = shutil.ignore_patterns(".*", "__pycache__", "build", "runs", "*.egg-info")
    source = shutil.copytree(ROOT, tmp_path / "source", symlinks=True, ignore=ignored)
    wanted = {
        path.relative_to(source).as_posix()
        for folder in ("sh_jax", "sh_jax/configs")
        for path in (source / folder).rglob("*")
        if path.is_file()
    }
    # By way of the source distribution, which checks that too.
    subprocess.run(
        [sys.executable, "-m", "build", "--no-isolation", source], check=True, capture_output=True
    )
    (wheel,) = (source / "dist").glob("*-py3-none-any.whl")
    assert {name for name in zipfile.ZipFile(wheel).namelist() if "dist-info" not in name} == wanted
    assert {"sh_jax/configs/quick.py", "sh_jax/py.typed", "sh_jax/kernels/native/simd.h"} < wanted
