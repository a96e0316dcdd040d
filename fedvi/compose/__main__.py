"""`python -m fedvi.compose`, at the root of a checkout, rewrites its two generated files."""

import shutil
from pathlib import Path

from fedvi.compose.context import DOCKERFILE
from fedvi.compose.stack import demo_stack

shutil.copyfile(DOCKERFILE, "Dockerfile")
Path("docker-compose.yml").write_text(demo_stack(), encoding="utf-8")
