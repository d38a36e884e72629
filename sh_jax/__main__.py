"""`python -m sh_jax` is the `sh-jax` command."""

import sys

from sh_jax.cli.main import main

sys.exit(main())
