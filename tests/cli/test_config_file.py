"""What a config file may be, and what is said when it fails."""

import pytest

from sh_jax.cli import config_file
from tests.helpers import ROOT

HEAD = "import json\nfrom sh_jax.experiments import default_config\ndef get_config():\n"


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("    int('ten')", "c.py, line 4, `int('ten')`: ValueError: invalid literal"),
        ("    pass\n    json.loads('{')", "line 5, `json.loads('{')`: JSONDecodeError: Expecting"),
        ("    f()\ndef f():\n    1 / 0", "line 6, `1 / 0`: ZeroDivisionError"),
        ("    open('absent')", "line 4, `open('absent')`: FileNotFoundError"),
        ("    pass\nimport absent", "line 5, `import absent`: ModuleNotFoundError"),
        ("    return (", "c.py, line 4: SyntaxError"),
        ("    default_config().epoch = 1", "Did you mean 'epochs'?"),
        ("    raise ValueError('x' * 9000 + ' the cause')", "x the cause"),
        ("    default_config()", "must return a ConfigDict"),
        ("    pass\ndel get_config", "must define get_config()"),
    ],
)
def test_a_failure_names_its_line_and_cause(cli, tmp_path, body, message):
    (tmp_path / "c.py").write_text(HEAD + body)
    status, _, error = cli("sweep", "--config=c.py")
    assert status == 2
    assert message in error
    assert error.count("\n") == 1


def test_a_plain_dict_takes_overrides(tmp_path):
    path = tmp_path / "a:b.py"
    path.write_text(
        "import dataclasses\n@dataclasses.dataclass\nclass Size:\n    bits: 'int'\n"
        "def get_config():\n"
        "    return dict(hash_sizes=(Size(8).bits,), baselines=True, data={'dir': ''})"
    )
    flags = ["--config.hash_sizes=(8,5)", "--noconfig.baselines", "--config.data.dir", "d"]
    wanted = {"hash_sizes": (8, 5), "baselines": False, "data": {"dir": "d"}}
    assert config_file.load(path, flags).to_dict() == wanted


def test_the_shipped_configs_are_found_by_name():
    assert config_file.find("quick").read_text() == (ROOT / "configs/quick.py").read_text()
