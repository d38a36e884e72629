"""`unshare -n python -m benchmarks.accelerators`, which `make tpu` and `make gpu` run."""

import sys

from benchmarks.accelerators import isolation

try:
    isolation.prepare()  # Before JAX is imported, because it looks for the compilers.
except isolation.NotIsolatedError as error:
    sys.exit(str(error))

from benchmarks.accelerators.main import main

sys.exit(main())
