# This workflow has not yet run on GitHub. It only calls .ci/run, which has been run on Debian.
name: CI
on:
  push:
    branches: [main]
  pull_request:
permissions:
  contents: read
jobs:
  ci:
    runs-on: ubuntu-latest
    container: python:3.11-bookworm # Debian as root, where .ci/run installs Chromium itself
    timeout-minutes: 30
    env:
      PIP_EXTRA_INDEX_URL: https://download.pytorch.org/whl/cpu # or PyTorch would bring gigabytes for CUDA
    steps:
      - uses: actions/checkout@v4
      - run: .ci/run
