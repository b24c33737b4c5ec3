#!/usr/bin/env bash
# Installs checknn in each supported way, and trains a checked model from outside the checkout.
#
#   scripts/test-install.sh [source] [wheel] [git] [isolated] [cuda]
#
# Each way compiles the library. "cuda" takes several gigabytes, and is not among the defaults.
set -euo pipefail

root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
unset PYTHONPATH
git clone --quiet "$root" "$work/source"
cd "$work"

environment() {
  [[ -d $1 ]] || "${PYTHON:-python3}" -m venv "$1"
  "$1/bin/pip" install --quiet --upgrade "$2" numpy setuptools
  bin=$work/$1/bin
}

train() {
  "$bin/python" - <<'PYTHON'
import torch
import checknn

model = torch.nn.Sequential(torch.nn.Linear(8, 8), torch.nn.Tanh(), torch.nn.Linear(8, 1))
optimizer = torch.optim.SGD(model.parameters(), lr=0.1)
monitor = checknn.protect(model, optimizer, on_mismatch="repair")
with checknn.inject(model[0], "weight_grad", 0, add=1):
    model(torch.randn(4, 8)).square().mean().backward()
    optimizer.step()
assert "site-packages" in checknn.__file__ and monitor.stats.repaired == 1
print("torch", torch.__version__, monitor.stats)
PYTHON
  "$bin/pip" uninstall --quiet --yes checknn
}

ways=("$@")
((${#ways[@]})) || ways=(source wheel git isolated)
for way in "${ways[@]}"; do
  echo "== $way"
  if [[ $way == cuda ]]; then
    environment cuda "${CUDA_TORCH:-torch==2.14.1}"
  else
    environment cpu "${TORCH:-torch==2.13.0}"
  fi
  case $way in
    source) "$bin/pip" install --quiet --no-build-isolation ./source ;;
    wheel)
      "$bin/pip" wheel --quiet --no-build-isolation --no-deps --wheel-dir dist ./source
      "$bin/pip" install --quiet dist/checknn-*.whl
      ;;
    git) "$bin/pip" install --quiet --no-build-isolation "git+file://$work/source" ;;
    isolated) "$bin/pip" install --quiet ./source ;;
    cuda) # As most users have it: with no CUDA toolkit in sight.
      env -u CUDA_HOME -u CUDA_PATH -u CUDACXX PATH=/usr/bin:/bin \
        "$bin/pip" install --quiet --no-build-isolation ./source
      ;;
    *) echo "There is no way called $way." >&2 && exit 2 ;;
  esac
  train
done
