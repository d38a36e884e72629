"""In a checkout, the configs are in the top-level configs/, which a wheel has in this place."""

from pathlib import Path

__path__ = [str(Path(__file__).parents[2] / "configs")]
