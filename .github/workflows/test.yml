name: Test

on: [push, pull_request]

permissions:
  contents: read

jobs:
  test:
    # Debian, since Ubuntu has Chromium only as a snap.
    runs-on: ubuntu-24.04
    container: python:3.11-bookworm
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - run: git config --global --add safe.directory "$GITHUB_WORKSPACE"
      - run: bash .ci/run
