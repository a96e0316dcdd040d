#!/usr/bin/env bash
# Installs the last commit from a git URL, then from a wheel, and runs the demo outside the checkout.
set -euo pipefail
checkout=$(realpath "$(dirname "$0")/..")
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

"${PYTHON:-python3}" -m venv venv
venv/bin/pip install --quiet "git+file://$checkout"
venv/bin/fedvi demo

venv/bin/pip wheel --quiet --no-deps --wheel-dir wheels "$checkout"
venv/bin/pip install --quiet --force-reinstall --no-deps wheels/fedvi-*.whl
diff -r "$checkout/protos" venv/lib/python*/site-packages/fedvi/protos

# With the oldest NumPy and SciPy that are declared, and any warning an error, in the workers too.
venv/bin/pip install --quiet 'numpy==1.26.*' 'scipy==1.12.*'
PYTHONWARNINGS=error venv/bin/fedvi demo
