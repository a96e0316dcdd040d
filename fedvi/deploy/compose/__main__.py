"""`python -m fedvi.deploy.compose`, at the root of a checkout, rewrites its two generated files."""

import shutil
from pathlib import Path

from fedvi.deploy.compose.context import DOCKERFILE
from fedvi.deploy.compose.stack import demo_stack

shutil.copyfile(DOCKERFILE, "Dockerfile")
Path("docker-compose.yml").write_text(demo_stack(), encoding="utf-8")
