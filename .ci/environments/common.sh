# What the scripts for the other environments share. Each builds its environment once, under $ENVIRONMENTS.
# Arguments of a script replace its choice of tests, as in `.ci/environments/oldest tests/io -k tiff`.
set -euo pipefail
checkout=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
environments=${ENVIRONMENTS:-$checkout/.environments}
prefix=$environments/$(basename "$0")
uv=$environments/uv/bin/uv
cd "$checkout"

OLDEST_TORCH=('pytorch=2.6.*=cpu*' numpy=1.26)
# What the tests of the modules need besides PyTorch. Those of other image formats and of the peers are then skipped.
TEST_PACKAGES=(numba pillow tifffile tqdm scikit-image opencv-python-headless matplotlib hypothesis pytest pytest-xdist)
PYTEST=(-m pytest --dist=worksteal -rfEs)
IN_PARALLEL=(--numprocesses=auto --maxprocesses=4)
KERNELS_AND_MAIN_JOBS=(tests/primitives/test_kernels.py tests/release)
FILES_AND_COMMANDS=(tests/io tests/cli)
ESSENTIAL=("${KERNELS_AND_MAIN_JOBS[@]}" "${FILES_AND_COMMANDS[@]}" tests/{contract,settings,compat,dispatch}
    tests/backends/test_kernel_cache.py tests/test_docs.py)

# Stops, and says where to get each of these programs or files that is missing.
need() {
    local tool source missing=0
    for tool in "$@"; do
        if command -v "$tool" >/dev/null || [ -e "$tool" ]; then continue; fi
        case $tool in
            micromamba) source="see https://mamba.readthedocs.io" ;;
            wine) source="on Debian: apt install wine wine64" ;;
            qemu-*) source="on Debian: apt install qemu-user-static" ;;
            /usr/aarch64-*) source="on Debian: apt install libc6-arm64-cross libstdc++6-arm64-cross" ;;
            *) source="on Debian: apt install $tool" ;;
        esac
        echo "$(basename "$0") needs $tool; $source" >&2
        missing=1
    done
    [ $missing = 0 ] || exit 2
}

# Calls the script's function `build`, unless the environment was built from the present requirements.
build_once() {
    local stamp
    stamp=$(cat pyproject.toml "$0" "${BASH_SOURCE[0]}" <(echo "$@") | cksum)
    if [ "$(cat "$prefix/.built" 2>/dev/null)" = "$stamp" ]; then return; fi
    [ -x "$uv" ] || micromamba create --yes --quiet --prefix "$environments/uv" --channel conda-forge python=3.11 uv
    rm -rf "$prefix"
    build
    echo "$stamp" >"$prefix/.built"
}

create() {
    micromamba create --yes --quiet --prefix "$prefix" --channel conda-forge "$@"
}

# Takes a Python and a command that installs into it. Fails if the command changes PyTorch or NumPy.
keeping_torch_and_numpy() {
    local versions=("$1" -c 'from importlib.metadata import version; print(version("torch"), version("numpy"))')
    local before after
    before=$("${versions[@]}")
    "${@:2}"
    after=$("${versions[@]}")
    echo "torch and NumPy were $before, and are $after"
    [ "$before" = "$after" ]
}

# Takes a folder, a platform, and further requirements. Installs what the core tests need for that platform.
install_for_platform() {
    "$uv" pip install --quiet --python "$environments/uv/bin/python" --python-version 3.11 --only-binary :all: \
        --compile-bytecode --target "$1" --python-platform "$2" --requirements pyproject.toml --extra test-core "${@:3}"
}
