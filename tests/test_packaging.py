import subprocess
import sys
import zipfile

from tests.checkout import copy_checkout


def test_the_wheel_is_pure_and_has_every_file(tmp_path):
    source = copy_checkout(tmp_path / "source")
    assert not any(path.is_symlink() for path in source.rglob("*"))  # Not every clone has them.
    paths = [*source.glob("sh_jax/**/*"), *source.glob("configs/*")]
    names = (path.relative_to(source).as_posix() for path in paths if path.is_file())
    wanted = {"sh_jax/" + name.removeprefix("sh_jax/") for name in names}
    # By way of the source distribution, which checks that too.
    subprocess.run(
        [sys.executable, "-m", "build", "--no-isolation", source], check=True, capture_output=True
    )
    (wheel,) = (source / "dist").glob("*-py3-none-any.whl")
    assert {name for name in zipfile.ZipFile(wheel).namelist() if "dist-info" not in name} == wanted
    assert {
        "sh_jax/configs/quick.py",
        "sh_jax/py.typed",
        "sh_jax/kernels/native/kernels.h",
    } < wanted
    installed = zipfile.ZipFile(wheel).read("sh_jax/configs/__init__.py")
    assert installed == (source / "configs/__init__.py").read_bytes()
