name: test

on: [push, pull_request]

permissions:
  contents: read

env:
  PIP_NO_CACHE_DIR: "1" # torch's wheels would fill the runner's disk twice

jobs:
  linux:
    runs-on: ubuntu-latest
    strategy:
      fail-fast: false
      matrix:
        include:
          # torch's annotations change between versions, so types are checked on one of them.
          - { name: oldest, python: "3.10", torch: torch==2.6.0, flags: --tests-only }
          - { name: newest, python: "3.12", torch: torch, flags: "" }
    name: ${{ matrix.name }} torch
    steps:
      - uses: actions/checkout@v6
      - uses: actions/setup-python@v6
        with:
          python-version: ${{ matrix.python }}
      - run: echo "${{ matrix.torch }}" > "$RUNNER_TEMP/constraints.txt"
      - run: PIP_CONSTRAINT="$RUNNER_TEMP/constraints.txt" scripts/test ${{ matrix.flags }}

  # These leave out the tests that need a C++ compiler, several processes or POSIX signals.
  other-systems:
    strategy:
      fail-fast: false
      matrix:
        os: [windows-latest, macos-latest]
    runs-on: ${{ matrix.os }}
    name: ${{ matrix.os }}
    steps:
      - uses: actions/checkout@v6
      - uses: actions/setup-python@v6
        with:
          python-version: "3.12"
      - run: python -m pip install --editable ".[test]"
      - run: >-
          python -m pytest -q --numprocesses 2 --dist loadgroup -k "not compil"
          torch_minmax tests/companions tests/optim tests/prox tests/solver tests/test_formats.py
          tests/examples/test_gan_collections.py
        env:
          OMP_NUM_THREADS: "1"
