# For a tag such as v0.1.0: builds a wheel and a binary for each platform, and drafts a release with them.
name: release

on:
  push:
    tags: ["v*"]

permissions:
  contents: read

env:
  RUSTUP_TOOLCHAIN: "1.95"

jobs:
  build:
    strategy:
      fail-fast: false
      matrix:
        artifact: [wheel, binary]
        platform: [linux-x86_64, linux-aarch64, macos-aarch64]
        include:
          - { platform: linux-x86_64, runner: ubuntu-22.04 }
          - { platform: linux-aarch64, runner: ubuntu-22.04-arm }
          - { platform: macos-aarch64, runner: macos-latest }
    runs-on: ${{ matrix.runner }}
    steps:
      - uses: actions/checkout@v5

      - name: Check that the tag names this version
        run: |
          for manifest in Cargo.toml python/Cargo.toml; do
            grep -qxF "version = \"${GITHUB_REF_NAME#v}\"" "$manifest"
          done

      - if: matrix.artifact == 'wheel'
        uses: actions/setup-python@v6
        with:
          python-version: "3.10"

      - name: Build the wheel
        if: matrix.artifact == 'wheel'
        uses: PyO3/maturin-action@v1
        with:
          args: --release --features cluster --out dist
          manylinux: 2_28
          rust-toolchain: ${{ env.RUSTUP_TOOLCHAIN }}

      - name: Try the wheel
        if: matrix.artifact == 'wheel'
        run: |
          python -m pip install --no-index dist/*.whl
          dfchase -f sql/paper.sql

      - name: Build and try the binary
        if: matrix.artifact == 'binary'
        env:
          ARCHIVE: dist/dfchase-${{ github.ref_name }}-${{ matrix.platform }}.tar.gz
        run: |
          rustup toolchain install "$RUSTUP_TOOLCHAIN" --profile minimal
          cargo build --locked --release --features cluster
          target/release/dfchase -f sql/paper.sql
          mkdir dist
          tar -czf "$ARCHIVE" LICENSE -C target/release dfchase

      - uses: actions/upload-artifact@v4
        with:
          name: ${{ matrix.artifact }}-${{ matrix.platform }}
          path: dist/
          if-no-files-found: error

  draft:
    needs: build
    runs-on: ubuntu-latest
    permissions:
      contents: write
    steps:
      - uses: actions/download-artifact@v5
        with:
          path: dist
          merge-multiple: true

      - env:
          GH_TOKEN: ${{ github.token }}
          GH_REPO: ${{ github.repository }}
        run: gh release create "$GITHUB_REF_NAME" --draft --verify-tag --generate-notes dist/*
