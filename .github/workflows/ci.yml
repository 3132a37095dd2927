# The scripts of .ci/run, as jobs that run side by side. CONTRIBUTING.md says what each checks.
name: CI
on:
  pull_request:
  push:
    branches: [main]

permissions:
  contents: read

env:
  CARGO_INCREMENTAL: 0
  CARGO_PROFILE_DEV_DEBUG: false

defaults:
  run:
    shell: bash

jobs:
  check:
    name: ${{ matrix.name }}
    runs-on: ubuntu-latest
    # The scripts install Debian 12's packages, as root.
    container: rust:1.95-bookworm
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        include:
          - {name: lint, command: cargo fmt --all --check && ci/lint}
          - {name: test, command: cargo test --workspace --locked && ci/more-tests}
          - {name: install, command: ci/install}
          - {name: aarch64, command: ci/aarch64}
          - {name: musl, command: ci/musl}
          - {name: compatibility, command: ci/release-examples && ci/semver}
          # A time on a shared machine is no reason to fail, so the gate only prints its verdict.
          - name: gate
            command: ci/gate HEAD^ --workloads churn,batch,pipeline,requests --budget 15s
            advisory: true
    steps:
      - uses: actions/checkout@v4
        with:
          # The checks read the release's commit and the parent commit.
          fetch-depth: 0
      - name: Install packages
        run: |
          git config --global --add safe.directory "$GITHUB_WORKSPACE"
          rustup component add clippy rustfmt
          ci/packages
      - name: Check
        run: ${{ matrix.command }}
        continue-on-error: ${{ matrix.advisory == true }}

  # Outside the container, because the runner has the Go toolchain that builds actionlint.
  policy:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
      - run: ci/workflows
      - run: ci/dependencies advisories
