name: weir gate
description: >-
  Builds a pull request and its base, measures the two side by side, writes the verdicts to the job
  summary, and fails on a regression. Run actions/checkout first.

inputs:
  build:
    description: A bash command that builds the product. It runs in a checkout of each side.
    required: true
  product:
    description: >-
      The path of what it builds: a malloc library, a build of weir, or the suite's {program}.
    required: true
  suite:
    description: A suite file of the pull request, or the name of a shipped suite.
    default: quick
  base:
    description: The commit to compare with. If it is empty, the base of the pull request.
    default: ""
  threshold:
    description: The smallest change that counts.
    default: 3%
  budget:
    description: The time for which trials are added to undecided cases.
    default: 90s
  weir:
    description: The weir program. If it is empty, cargo builds the one that this action is part of.
    default: ""

outputs:
  verdicts:
    description: The path of a JSON file with the verdicts.
    value: ${{ steps.gate.outputs.verdicts }}

# Inputs reach the scripts only as variables, so that none is ever read as part of a script.
runs:
  using: composite
  steps:
    - name: Make a scratch folder
      id: scratch
      shell: bash
      run: |
        folder=$(mktemp -d "$RUNNER_TEMP/weir-gate.XXXXXX")
        echo "folder=$folder" >>"$GITHUB_OUTPUT"

    - name: Find or build weir
      id: weir
      shell: bash
      env:
        SCRATCH: ${{ steps.scratch.outputs.folder }}
        WEIR: ${{ inputs.weir }}
      run: |
        if [ -z "$WEIR" ]; then
          cargo install --locked --path "$GITHUB_ACTION_PATH/../../../harness" --root "$SCRATCH"
          WEIR=$SCRATCH/bin/weir
        fi
        echo "program=$WEIR" >>"$GITHUB_OUTPUT"

    - name: Check out the base
      shell: bash
      env:
        SCRATCH: ${{ steps.scratch.outputs.folder }}
        BASE: ${{ inputs.base || github.event.pull_request.base.sha }}
      run: |
        if [ -z "$BASE" ]; then
          echo "::error::This is not a pull request, so give the input 'base'."
          exit 2
        fi
        # actions/checkout fetches only one commit, unless it is told otherwise.
        if ! commit=$(git rev-parse --quiet --verify --end-of-options "$BASE^{commit}"); then
          git fetch --quiet --no-tags --depth 1 --end-of-options origin "$BASE"
          commit=$(git rev-parse FETCH_HEAD)
        fi
        git worktree add --quiet --detach "$SCRATCH/source" "$commit"
        git -C "$SCRATCH/source" submodule update --quiet --init --recursive

    - name: Build both sides
      shell: bash
      env:
        SCRATCH: ${{ steps.scratch.outputs.folder }}
        BUILD: ${{ inputs.build }}
        PRODUCT: ${{ inputs.product }}
      run: |
        # The two copies have paths of the same length, so that only their contents differ.
        build() {
          (cd "$2" && bash -eo pipefail -c "$BUILD" && mkdir "$SCRATCH/$1" && cp -- "$PRODUCT" "$SCRATCH/$1/")
        }
        build old "$SCRATCH/source"
        build new .

    - name: Gate
      id: gate
      shell: bash
      env:
        SCRATCH: ${{ steps.scratch.outputs.folder }}
        WEIR: ${{ steps.weir.outputs.program }}
        PRODUCT: ${{ inputs.product }}
        SUITE: ${{ inputs.suite }}
        THRESHOLD: ${{ inputs.threshold }}
        BUDGET: ${{ inputs.budget }}
      run: |
        echo "verdicts=$SCRATCH/verdicts.json" >>"$GITHUB_OUTPUT"
        file=$(basename -- "$PRODUCT")
        "$WEIR" gate --base "$SCRATCH/old/$file" --new "$SCRATCH/new/$file" \
          --threshold "$THRESHOLD" --budget "$BUDGET" --out "$SCRATCH/verdicts.json" \
          --format markdown -- "$SUITE" | tee -a "$GITHUB_STEP_SUMMARY"
