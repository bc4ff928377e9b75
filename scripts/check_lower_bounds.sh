#!/usr/bin/env bash
# Runs the tests with every dependency at the oldest version that pyproject.toml allows. That torch takes several GB.
#   check_lower_bounds.sh [VENV [PYTEST ARGUMENTS]]    a named environment is kept, and reused
set -euo pipefail
cd "$(dirname "$0")/.."
venv="${1:-}"
if [ -z "$venv" ]; then
    venv="$(mktemp -d)"
    trap 'rm -rf "$venv"' EXIT
fi
python3 -m venv "$venv"
. "$venv/bin/activate"
python - > "$venv/oldest.txt" <<'PYTHON'
import tomllib

with open("pyproject.toml", "rb") as file:
    print("\n".join(tomllib.load(file)["project"]["dependencies"]).replace(">=", "=="))
PYTHON
pip install -q -r "$venv/oldest.txt" -e ".[test]"
pytest -q -p no:cacheprovider "${@:2}"
