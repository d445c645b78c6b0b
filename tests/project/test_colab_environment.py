"""The script that builds Colab's environment notices a replaced package and an absent Python."""

import os
import subprocess

import pytest
from project import ROOT

# It stands for Python, pip and uv, and reports one jax before the wheel and another after it.
TOOL = """#!/bin/sh
case "$*" in
    --version) echo "Python 3.11.0" ;;
    *venv*) mkdir -p "$4/bin" && cp "$0" "$4/bin/pip" ;;
    *.whl*) touch installed ;;
    *freeze) [ -e installed ] && echo "jax==$JAX_AFTER" && echo "new==1" || echo "jax==0.7.2" ;;
esac
"""


@pytest.mark.skipif(os.name != "posix", reason="the script needs bash")
@pytest.mark.parametrize(("jax_after", "status"), [("0.7.2", 0), ("0.7.21", 1)])
def test_it_fails_only_if_the_wheel_replaces_a_package(tmp_path, monkeypatch, jax_after, status):
    for name, text in {"fallback": TOOL, "uv": TOOL, "python3.13": "#!/bin/sh\nexit 127\n"}.items():
        (tmp_path / name).write_text(text)
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.setenv("PYENV_ROOT", str(tmp_path))
    monkeypatch.setenv("JAX_AFTER", jax_after)
    command = [ROOT / ".ci" / "colab-env", "env", "toolkit.whl", "fallback"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == status
    assert ("jax==0.7.2" in done.stdout) == bool(status)
    assert "no Python 3.13, so Colab's packages run on Python 3.11.0" in done.stderr
