# What .ci/windows and .ci/arm share. They set `work`, the folder for all that they make.
mkdir -p "$work"

need_packages() {
    local sudo=
    [ "$(dpkg-query -W -f '${db:Status-Status}\n' "$@" 2> /dev/null | grep -cx installed)" = $# ] &&
        return
    [ "$(id -u)" = 0 ] || sudo=sudo
    $sudo apt-get update -qq
    $sudo env DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends "$@" > /dev/null
}

# CPython 3.11 for a platform of conda-forge's.
need_python() {
    [ -f "$work/python/complete" ] && return
    command -v micromamba > /dev/null || { echo "$0 needs micromamba on the PATH" >&2; exit 1; }
    rm -rf "$work/python"
    micromamba create --yes --quiet --prefix "$work/python" --platform "$1" \
        --override-channels --channel conda-forge python=3.11 > /dev/null
    touch "$work/python/complete"
}

# Arguments: the wheel's platform, the library's suffix, the compiler, the linker, and any library.
build_wheel() {
    local tools=$work/tools
    [ -f "$tools/complete" ] || {
        python3 -m venv "$tools"
        "$tools/bin/pip" install --quiet "setuptools>=77" "Cython>=3.1" wheel
        touch "$tools/complete"
    }
    rm -rf "$work/lib" "$work/wheel"
    cat > "$work/setup.cfg" << END
[build]
build_lib = $work/lib
build_temp = $work/objects
[build_ext]
${5:+link_objects = $5}
[bdist_wheel]
bdist_dir = $work/wheel/files
[egg_info]
egg_base = $work
END
    # Setting CFLAGS leaves out the flags that this machine's Python was built with.
    DIST_EXTRA_CONFIG=$work/setup.cfg _PYTHON_HOST_PLATFORM=$1 SETUPTOOLS_EXT_SUFFIX=$2 \
        CC=$3 LDSHARED=$4 CFLAGS="-DNDEBUG ${CFLAGS:-}" \
        "$tools/bin/python" setup.py --quiet bdist_wheel --plat-name "$1" --dist-dir "$work/wheel"
    wheel=$("$tools/bin/wheel" tags --python-tag cp311 --abi-tag cp311 "$work"/wheel/*.whl)
    mkdir -p dist
    mv "$work/wheel/$wheel" dist/
    wheel=$PWD/dist/$wheel
    echo "$wheel"
}

# Arguments: the folder for packages, what the tests need on this platform alone, and its tags.
# The tests are copied, since the source folder would shadow the wheel.
install_for_tests() {
    local site=$1 extras=$2
    shift 2
    local install=(
        "$work/tools/bin/pip" install --quiet --root-user-action ignore --upgrade --target "$site"
        --python-version 3.11 --only-binary :all: "${@/#/--platform=}"
    )
    [ -d "$site/fdb" ] || {
        "${install[@]}" "$wheel[plot]" $extras hypothesis mypy pytest pytest-xdist sortedcontainers
        "$work/tools/bin/pip" install --quiet --no-deps --target "$site" foundationdb # has no wheel
    }
    "${install[@]}" --no-deps "$wheel"
    rm -rf "$work/tests"
    mkdir "$work/tests"
    cp -r tests docs examples README.md pyproject.toml "$work/tests"
}
