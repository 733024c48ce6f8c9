#!/bin/sh
# Installs a wheel built here, and then the last commit by its git address, each in a new environment
# outside the checkout, and runs both commands there on a file that the project has never seen.
set -eu
checkout=$(pwd)
python=$(cd "$(dirname "$1")" && pwd)/python
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

mkdir "$scratch/source"
git ls-files -z | xargs -0 tar cf - | tar xf - -C "$scratch/source"
"$python" -m pip wheel --quiet --no-deps --wheel-dir "$scratch/wheel" "$scratch/source"
cd "$scratch"
cat > part.geo <<'GEO'
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 3, 1};
GEO

for source in "$scratch"/wheel/*.whl "git+file://$checkout"; do
    rm -rf environment basis.zarr
    "$python" -m venv environment
    environment/bin/pip install --quiet --constraint "$checkout/constraints.txt" "$source"
    environment/bin/basisgen build part.geo --json > basis.json
    environment/bin/galerkin solve --samples 10000 --json > samples.json
    environment/bin/python - <<'PYTHON'
import json, math

first = json.load(open("basis.json"))["eigenvalues"][0]
assert math.isclose(first, math.pi**2 * (1 + 1 / 9), rel_tol=1e-6), first
assert 0 < json.load(open("samples.json"))["mean"] < 0.05
PYTHON
    echo "Both commands work after: pip install $source"
done
