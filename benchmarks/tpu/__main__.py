"""`unshare -n python -m benchmarks.tpu`, which is what `make tpu` runs."""

import sys

from benchmarks.tpu import isolation

try:
    isolation.prepare()  # Before JAX is imported, because it looks for libtpu.
except isolation.NotIsolatedError as error:
    sys.exit(str(error))

from benchmarks.tpu.main import main

sys.exit(main())
