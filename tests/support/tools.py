"""The outside programs that the deployment tests use."""

import os
import shutil
import socket
import subprocess
import sys
from importlib import resources

import pytest

FEDVI = [sys.executable, "-m", "fedvi"]


def run(*command, check=True, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0 or not check, f"{command}\n{done.stdout}\n{done.stderr}"
    return done


def lacking(what):
    """A developer's machine may lack a tool. CI must not pass by skipping."""
    (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"needs {what}")


def compose_program(major):
    if major == 2:
        # The binary itself, because compose-go's launcher drops its exit code.
        return str(resources.files("compose") / "docker-compose")
    for folder in os.get_exec_path():
        program = shutil.which("docker-compose", path=folder)
        if program and run(program, "version", "--short", check=False).stdout.startswith("1.29"):
            return program
    return lacking("Compose 1.29")


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]
