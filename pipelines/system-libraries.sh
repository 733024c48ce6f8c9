#!/bin/sh
# Makes sure that gmsh loads in the given Python. Its wheel needs libraries that a slim Linux lacks.
set -u
python=$1
packages="libglu1-mesa libgl1 libxrender1 libxcursor1 libxfixes3 libxext6 libxft2 libfontconfig1 \
libxinerama1 libx11-6 libgomp1"

loads() { "$python" -c "import gmsh" 2>/dev/null; }

loads && exit 0
if command -v apt-get >/dev/null; then
    as_root=
    [ "$(id -u)" = 0 ] || as_root="sudo -n"
    if $as_root true 2>/dev/null; then
        echo "Installing the system libraries that gmsh needs."
        $as_root apt-get update -qq
        $as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends $packages
        loads && exit 0
    fi
fi
"$python" -c "import gmsh" 2>&1 | tail -n 1 >&2
echo "gmsh needs system libraries. On Debian or Ubuntu, run this and then make again:" >&2
echo "    sudo apt-get update && sudo apt-get install -y $packages" >&2
exit 1
