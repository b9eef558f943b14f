name: test

on: [push, pull_request]

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-latest
    strategy:
      fail-fast: false
      matrix:
        include:
          - { name: oldest, python: "3.11", torch: torch==2.6.0 }
          - { name: newest, python: "3.12", torch: torch }
    name: ${{ matrix.name }} torch
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - run: echo "${{ matrix.torch }}" > "$RUNNER_TEMP/constraints.txt"
      - run: PIP_CONSTRAINT="$RUNNER_TEMP/constraints.txt" scripts/test
        env:
          PIP_NO_CACHE_DIR: "1" # torch's wheels would fill the runner's disk twice
