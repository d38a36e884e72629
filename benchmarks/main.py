"""Runs sections of the benchmark, and writes the page of all the results that are kept."""

import argparse
import contextlib
import importlib.metadata
import sys
from pathlib import Path

import sh_jax as sh
from benchmarks import page, sections, sentences
from benchmarks.sections import SECTIONS, Result
from benchmarks.tasks import Data
from sh_jax import files
from sh_jax.experiments import manifest
from sh_jax.kernels import loader

_PACKAGES = (
    "jax",
    "faiss-cpu",
    "scipy",
    "fht-cpu",
    "usearch",
    "torch",
    "turbovec",
    "rabitqlib",
    "scann",
    "scikit-learn",
)


def main() -> None:
    """See --help."""
    arguments = _arguments()
    if not sh.native_available():
        sys.exit("The native kernels are not available.")
    # Results of another build of the kernels, or of a trial at a small size, are kept apart.
    folder = sentences.folder() / f"results-{loader.level()}-{arguments.fraction:g}"
    folder.mkdir(exist_ok=True)

    data = Data(arguments.embeddings, arguments.fraction)
    machine = _machine()
    if data.fraction < 1:
        machine += f" **A trial: the indexes have {data.fraction:g} of their rows.**"
    incomplete = []
    for name in arguments.only:
        result = sections.run(SECTIONS[name], data, machine)
        result.save(folder / f"{name}.json")
        if not result.is_complete:
            incomplete.append(name)

    paths = {name: folder / f"{name}.json" for name in SECTIONS}
    results = {name: Result.load(path) for name, path in paths.items() if path.exists()}
    if not results:
        sys.exit(f"There are no results in {folder} yet.")
    text = page.markdown(results)
    print(text)
    if arguments.output:
        arguments.output.parent.mkdir(parents=True, exist_ok=True)
        files.write_text(arguments.output, f"<!-- Written by scripts/benchmark.py. -->\n{text}")
    if arguments.plot:
        arguments.plot.parent.mkdir(parents=True, exist_ok=True)
        page.save_figures(results, arguments.plot)
    if incomplete:
        sys.exit(f"These sections did not come to their end: {', '.join(incomplete)}.")


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add(
        "--only",
        nargs="*",
        choices=list(SECTIONS),
        default=list(SECTIONS),
        help="the sections to run (default: all); with no name, only the page is written",
    )
    add("--embeddings", type=Path, help="a .npy file, in place of Debian's package summaries")
    add("--fraction", type=float, default=1.0, help="of each index's rows, to try the code quickly")
    add("--output", type=Path, help="a Markdown file for the tables")
    add("--plot", type=Path, help="an image file; two more are written beside it")
    arguments = parser.parse_args()
    if not 0.01 <= arguments.fraction <= 1:
        parser.error(f"--fraction must be from 0.01 to 1, got {arguments.fraction}")
    if arguments.embeddings and not arguments.embeddings.is_file():
        parser.error(f"there is no file {arguments.embeddings}")
    return arguments


def _machine() -> str:
    versions = []
    for package in _PACKAGES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions.append(f"{package} {importlib.metadata.version(package)}")
    return (
        f"{manifest.machine()['hardware']}; kernels built for {loader.level()} by "
        f"{loader.compiler_name()}; {', '.join(versions)}."
    )
