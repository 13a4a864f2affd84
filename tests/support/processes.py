import os
import subprocess
import sys
import textwrap


def run_python(program, **environment):
    """What a program prints in a fresh interpreter. It must succeed, and in time."""
    result = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(program)],
        env={**os.environ, **environment},
        capture_output=True,
        text=True,
        timeout=180,
    )
    assert result.returncode == 0, result.stderr
    return result.stdout.strip()
