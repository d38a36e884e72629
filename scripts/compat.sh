#!/usr/bin/env bash
# compat.sh WHEEL [pytest's arguments]
# Tests one wheel in two environments: the oldest Python with every dependency at its stated
# minimum, and the newest of everything. Each also loads the files that the other saved.
set -euo pipefail
wheel=$(realpath "$1")
shift
cd "$(dirname "$0")/.."
work=$PWD/build/compat

oldest=${OLDEST_PYTHON:-python3.11}
newest=${NEWEST_PYTHON:-${PYTHON313:-python3.13}}
"$oldest" --version || { echo "Set OLDEST_PYTHON to a Python 3.11." >&2; exit 1; }
"$newest" --version || { echo "Set NEWEST_PYTHON to a Python 3.13 or later." >&2; exit 1; }

# The tests run in a copy of the checkout that lacks the package, so they can import only the wheel.
rm -rf "$work/checkout" "$work"/saved-*
mkdir -p "$work/checkout"
cp -R benchmarks configs docs notebooks scripts tests ./*.md ./*.toml ./*.cff mkdocs.yml setup.cfg "$work/checkout"
"$oldest" scripts/minimum_versions.py >"$work/oldest.txt"
: >"$work/newest.txt"
cd "$work/checkout"
unset PYTHONPATH PYTHONDONTWRITEBYTECODE # Many tests start Python, and uv installs no bytecode.

for name in oldest newest; do
  uv venv --quiet --allow-existing --python "$(command -v "${!name}")" "$work/$name"
  uv pip install --quiet --python "$work/$name" --upgrade --reinstall-package sh-jax \
    --constraint "$work/$name.txt" "$wheel[dev]"
  "$work/$name/bin/python" -m tests.storage.specimens "$work/saved-$name"
done

status=0
for pair in oldest:newest newest:oldest; do
  bin=$work/${pair%:*}/bin
  "$bin/sh-jax" info
  PATH=$bin:$PATH SH_JAX_SPECIMENS=$work/saved-${pair#*:} "$bin/python" -m pytest \
    --ignore tests/test_packaging.py --ignore tests/test_notebooks.py "$@" || status=1
done
exit $status
