# A GitHub Actions workflow: a gate on pull requests, and a sharded run with history on main.
# Copy it to .github/workflows/. For an allocator of your own, use the action from weir's repository,
# as OWNER/weir/ci/recipes/gate-action@COMMIT, and give it your own `build` and `product`.
name: weir
on:
  pull_request:
  push:
    branches: [main]

jobs:
  gate:
    if: github.event_name == 'pull_request'
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: ./ci/recipes/gate-action
        with:
          build: cargo build --release
          product: target/release/weir
          weir: target/release/weir

  shard:
    if: github.event_name == 'push'
    runs-on: ubuntu-latest
    strategy:
      matrix: {index: [1, 2, 3]}
    steps:
      - uses: actions/checkout@v4
      - run: cargo run --release -- run --shard ${{ matrix.index }}/3 --out shard-${{ matrix.index }}.json
      - uses: actions/upload-artifact@v4
        with:
          name: shard-${{ matrix.index }}
          path: shard-${{ matrix.index }}.json

  history:
    needs: shard
    runs-on: ubuntu-latest
    permissions: {contents: write}
    steps:
      - uses: actions/checkout@v4
      - uses: actions/download-artifact@v4
        with: {pattern: shard-*, merge-multiple: true}
      - run: |
          cargo run -- merge shard-*.json --out result.json
          cargo run -- history add result.json
          cargo run -- history show --format markdown >>"$GITHUB_STEP_SUMMARY"
          git config user.name 'github-actions[bot]'
          git config user.email '41898282+github-actions[bot]@users.noreply.github.com'
          git add results/history
          git commit --message "Add the results of $GITHUB_SHA"
          git pull --rebase
          git push
