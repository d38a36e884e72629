"""python scripts/benchmark.py [--only SECTION ...] [--embeddings FILE] [--output FILE]"""

import os
import sys
from pathlib import Path

import jax

if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", len(os.sched_getaffinity(0)))  # As in a sweep.
    sys.path.insert(0, str(Path(__file__).parents[1]))  # The benchmarks are not installed.
    from benchmarks.main import main

    main()
