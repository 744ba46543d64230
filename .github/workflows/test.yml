name: test
on: [push, pull_request]
permissions:
  contents: read

jobs:
  whole:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with: {python-version: "3.11"}
      - name: Make room for two environments with torch
        run: sudo rm -rf /usr/share/dotnet /usr/local/lib/android /opt/ghc
      - run: bash .ci/run

  systems:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-24.04-arm, macos-latest, windows-latest]
    runs-on: ${{ matrix.os }}
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with: {python-version: "3.13"}
      - run: pip install --editable ".[test]"
      - run: torchbh check
      - run: pytest -n auto tests/test_versions.py tests/test_weights.py tests/recovery tests/admm/test_unknown_signs.py tests/admm/test_learned.py tests/files/test_problem_files.py
