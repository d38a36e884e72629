"""Prints pip constraints that hold each dependency at the minimum that setup.cfg states."""

import configparser
import re
from pathlib import Path


def minimum_versions(setup_cfg: Path) -> list[str]:
    """`name==version` for every `name>=version`, in the extras too."""
    config = configparser.ConfigParser()
    config.read(setup_cfg, encoding="utf-8")
    lists = [config["options"]["install_requires"], *config["options.extras_require"].values()]
    bounds = re.findall(r"^([\w.-]+)[^;\n]*?>=\s*([\w.]+)", "\n".join(lists), re.MULTILINE)
    return sorted({f"{name}=={version}" for name, version in bounds})


if __name__ == "__main__":
    print(*minimum_versions(Path(__file__).parents[1] / "setup.cfg"), sep="\n")
