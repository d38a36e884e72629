"""python scripts/run_sweep.py --config=configs/mnist.py [--workdir=DIR] [--config.FIELD=VALUE]"""

import sys

from sh_jax.cli.main import main

if __name__ == "__main__":
    sys.argv.insert(1, "sweep")
    sys.exit(main())
