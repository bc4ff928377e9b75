#!/usr/bin/env bash
# Installs the project into a fresh environment outside the checkout, from a wheel and then from a git URL, and uses it.
#   check_install.sh cpu       torch 2.13.0 (the CPU build, where pip is set up to find it), no torchaudio, no pesq
#   check_install.sh default   the torch that pip picks, and torchaudio; several GB
set -euo pipefail
project="$(cd "$(dirname "$0")/.." && pwd)"
scratch="$(mktemp -d)"
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
unset PYTHONPATH
python3 -m venv venv
. venv/bin/activate

case "${1:-cpu}" in
    cpu) pip install -q torch==2.13.0 ;;
    default) pip install -q torch torchaudio ;;
    *) echo "usage: $0 [cpu|default]" >&2; exit 2 ;;
esac

use() {
    python -m training.fit "$@"
    ssanc export default-refined --out "filter$#.h" --bits 16
    ssanc export paper-refined --out "filter$#.c"
    python - <<'PYTHON'
import importlib.resources, sys, torch, torch_ssanc
assert not {"lightning", "matplotlib"} & set(sys.modules)
assert "site-packages" in torch_ssanc.__file__
assert (importlib.resources.files("torch_ssanc") / "py.typed").is_file()
assert torch_ssanc.load("paper-refined")(torch.ones(5, 100)).shape == (100,)
PYTHON
}

pip wheel -q --no-deps --wheel-dir dist "$project"
pip install -q dist/*.whl
use
pip uninstall -q -y torch-ssanc
pip install -q "git+file://$project"
use --config quick
if [ "${1:-cpu}" = default ]; then
    pip install -q pytest hypothesis
    (cd "$project" && pytest -q -p no:cacheprovider tests/test_docs.py tests/torch_ssanc/export tests/torch_ssanc/refinement)
fi
echo "The installed package works."
