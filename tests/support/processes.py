import os
import signal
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


def start_interruptible(command, **options):
    """A process that heeds Ctrl-C even if this one ignores it, as a shell's background jobs do."""
    # A new program inherits an ignored signal, but not a handler. Popen's preexec_fn would do too,
    # but it runs the fork hooks of every library that is loaded, and JAX's warns.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        return subprocess.Popen(command, **options)
    finally:
        signal.signal(signal.SIGINT, before)
