#!/usr/bin/env bash
# Runs the tests on the versions of Colab's TPU image, which are our lower bounds, and on the newest
# ones. Each environment then loads the hashers that the other saved. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")/.."

python=${PYTHON313:-python3.13}
"$python" --version || { echo "Set PYTHON313 to a Python 3.13." >&2; exit 1; }
colab="jax==0.7.2 jaxlib==0.7.2 flax==0.11.2 optax==0.2.8 tensorflow-datasets==4.9.10"
newest="--upgrade jax jaxlib flax optax tensorflow-datasets"

for name in colab newest; do
  [ -d ".venv-$name" ] || "$python" -m venv ".venv-$name"
  ".venv-$name/bin/python" -m pip install --quiet ${!name} --editable ".[dev]"
  ".venv-$name/bin/python" -m tests.storage.specimens "build/saved-$name"
done
for pair in colab:newest newest:colab; do
  ".venv-${pair%:*}/bin/python" -m sh_jax info
  SH_JAX_SPECIMENS="build/saved-${pair#*:}" ".venv-${pair%:*}/bin/python" -m pytest -n auto --maxprocesses 4 --dist loadfile "$@"
done
