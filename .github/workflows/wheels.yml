# Build a wheel for each platform and version of Python, and run the tests against each wheel.
# What to build and how to test it is in pyproject.toml, under [tool.cibuildwheel].
name: Wheels

on:
  push:
    branches: [main]
    tags: ["*"]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: ${{ github.event_name == 'pull_request' }}

jobs:
  wheel:
    name: ${{ matrix.python }} on ${{ matrix.platform.name }}
    runs-on: ${{ matrix.platform.runner }}
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        python: [cp310, cp311, cp312, cp313]
        platform:
          - { name: manylinux_x86_64, runner: ubuntu-24.04 }
          - { name: manylinux_aarch64, runner: ubuntu-24.04-arm }
          - { name: macosx_arm64, runner: macos-15 }
          - { name: win_amd64, runner: windows-2025 }
    env:
      WHEEL: ${{ matrix.python }}-${{ matrix.platform.name }}
    steps:
      - uses: actions/checkout@v6
        with:
          persist-credentials: false
      - uses: actions/setup-python@v6
        with:
          python-version: "3.13"
      - run: python -m pip install "cibuildwheel~=4.4"
      - run: python -m cibuildwheel --only "$WHEEL" --output-dir wheelhouse
        shell: bash
      - uses: actions/upload-artifact@v6
        with:
          name: ${{ env.WHEEL }}
          path: wheelhouse/*.whl
          if-no-files-found: error

  last-release:
    name: Sharing a store with the last release
    runs-on: ubuntu-24.04
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v6
        with:
          fetch-depth: 0 # the release is built from the history
          persist-credentials: false
      - uses: actions/setup-python@v6
        with:
          python-version: "3.13"
      - run: python -m pip install -e ".[dev]"
      - run: python -m tests.faults.coexistence --rounds 16
