#!/usr/bin/env bash
# Makes the tables and figures of docs/reproduction.md. It can be stopped and run again.
set -euo pipefail
cd "$(dirname "$0")/.."
runs=${1:-runs/reproduction}

mnist() { sh-jax sweep --config=mnist --workdir="$runs/mnist" "${@/#/--config.}" >/dev/null; }
mnist "tasks=('network',)" repetitions=5
mnist "tasks=('knn',)" repetitions=100
mnist "tasks=('network',)" "matrices=('circulant',)" "hash_sizes=(16,)" baselines=False
mnist "tasks=('knn',)" "matrices=('circulant',)" "hash_sizes=(256,)"
mnist "tasks=('knn',)" "pipelines=('extended',)" repetitions=10
mnist "tasks=('network',)" "pipelines=('extended',)" repetitions=5 \
  "matrices=('circulant','toeplitz')" "hash_sizes=(64,256)"
for name in ablation angles; do
  sh-jax sweep --config=$name --workdir="$runs/$name" >/dev/null
done

# gather PAGE WORKDIR TABLE...
gather() {
  local page=docs/results/$1.md workdir=$runs/$2
  shift 2
  echo "<!-- Written by scripts/reproduce.sh. -->" >"$page"
  for table in "$@"; do cat "$workdir/tables/$table.md" <(echo) >>"$page"; done
  sh-jax info "$workdir" | sed 's/^/- /' >>"$page"
}
mkdir -p docs/results
gather mnist mnist network_test_short network_train_short knn_test_short memory rates_short \
  network_test_extended knn_test_extended
gather ablation ablation knn_test_short knn_test_bare
gather angles angles angles
cp "$runs"/mnist/figures/{network_test,knn_test}.png "$runs/angles/figures/angles_short.png" docs/results/
