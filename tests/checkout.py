"""A clean copy of the project, to build or install from."""

import shutil

from tests.helpers import ROOT


def copy_checkout(folder):
    ignored = shutil.ignore_patterns(".*", "__pycache__", "build", "compiled", "runs", "*.egg-info")
    return shutil.copytree(ROOT, folder, symlinks=True, ignore=ignored)
