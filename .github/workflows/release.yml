# Makes a draft release from a version tag. docs/packaging.md describes its files and settings.
name: release

on:
  push:
    tags: ["v[0-9]+.[0-9]+.[0-9]+*"]

permissions:
  contents: read

concurrency: release-${{ github.ref }}

defaults:
  run:
    shell: bash

env:
  RUSTUP_TOOLCHAIN: 1.95.0
  # A host and a namespace, as HOST/OWNER. Without it, the images are built and not pushed.
  REGISTRY: ${{ vars.IMAGE_REGISTRY }}

jobs:
  check:
    runs-on: ubuntu-24.04
    timeout-minutes: 20
    outputs:
      version: ${{ steps.version.outputs.version }}
    steps:
      - uses: actions/checkout@v5
        with: {persist-credentials: false}
      - name: Compare the tag with Cargo.toml
        id: version
        run: |
          version=$(tests/tools/package version)
          if [[ $GITHUB_REF_NAME != "v$version" ]]; then
            echo "::error::The tag is $GITHUB_REF_NAME, but Cargo.toml has $version"
            exit 1
          fi
          echo "version=$version" >>"$GITHUB_OUTPUT"
      # It comes first because it also checks the chart's version.
      - name: Package the chart
        run: tests/tools/package chart dist
      - name: Check the licences
        run: |
          rustup toolchain install "$RUSTUP_TOOLCHAIN" --profile minimal --no-self-update
          cargo install --locked cargo-deny@0.19.0
          cargo deny --locked check licenses
      - uses: actions/upload-artifact@v5
        with: {name: chart, path: dist, if-no-files-found: error}

  program:
    needs: check
    strategy:
      matrix:
        # Linux builds on the Dockerfile's base, so the glibc that it needs is not the runner's.
        # Elsewhere the same command gives a member's client alone.
        include:
          - {target: x86_64-unknown-linux-gnu, runner: ubuntu-24.04, container: "rust:1.95-bookworm"}
          - {target: aarch64-unknown-linux-gnu, runner: ubuntu-24.04-arm, container: "rust:1.95-bookworm"}
          - {target: aarch64-apple-darwin, runner: macos-15}
          - {target: x86_64-apple-darwin, runner: macos-15-intel}
          - {target: x86_64-pc-windows-msvc, runner: windows-2025, suffix: .exe}
    runs-on: ${{ matrix.runner }}
    container: ${{ matrix.container }}
    timeout-minutes: 90
    env:
      TARGET: ${{ matrix.target }}
      PROGRAM: target/${{ matrix.target }}/release/lofleet${{ matrix.suffix }}
      VERSION: ${{ needs.check.outputs.version }}
      # It then needs no Visual C++ runtime, and its main thread has the stack that Unix gives.
      CARGO_TARGET_X86_64_PC_WINDOWS_MSVC_RUSTFLAGS: -Ctarget-feature=+crt-static -Clink-arg=-STACK:8388608
    steps:
      - uses: actions/checkout@v5
        with: {persist-credentials: false}
      - name: Build
        run: |
          rustup toolchain install "$RUSTUP_TOOLCHAIN" --profile minimal --no-self-update --target "$TARGET"
          cargo build --release --locked --package lofleet --target "$TARGET"
      - name: Start it
        run: test "$("$PROGRAM" --version)" = "lofleet $VERSION"
      - uses: actions/upload-artifact@v5
        with:
          name: program-${{ matrix.target }}
          path: ${{ env.PROGRAM }}
          if-no-files-found: error

  images:
    needs: check
    strategy:
      matrix:
        include:
          - {arch: amd64, runner: ubuntu-24.04}
          - {arch: arm64, runner: ubuntu-24.04-arm}
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 120
    env:
      TAG: ${{ needs.check.outputs.version }}-${{ matrix.arch }}
    steps:
      - uses: actions/checkout@v5
        with: {persist-credentials: false}
      # One job builds both, so that they share the stage that compiles the program.
      - name: Build and start them
        run: |
          docker build --tag "lofleet:$TAG" .
          docker build --tag "lofleet-gateway:$TAG" --target gateway .
          docker run --rm "lofleet:$TAG" --version
          docker run --rm "lofleet-gateway:$TAG" --version
      - name: Push them under this architecture's tag
        if: env.REGISTRY != ''
        env:
          REGISTRY_USER: ${{ secrets.REGISTRY_USER }}
          REGISTRY_PASSWORD: ${{ secrets.REGISTRY_PASSWORD }}
        run: |
          docker login "${REGISTRY%%/*}" --username "$REGISTRY_USER" --password-stdin <<<"$REGISTRY_PASSWORD"
          for image in lofleet lofleet-gateway; do
            docker tag "$image:$TAG" "$REGISTRY/$image:$TAG"
            docker push "$REGISTRY/$image:$TAG"
          done

  release:
    needs: [check, program, images]
    runs-on: ubuntu-24.04
    timeout-minutes: 20
    permissions:
      contents: write
    env:
      VERSION: ${{ needs.check.outputs.version }}
    steps:
      - uses: actions/checkout@v5
        with: {persist-credentials: false}
      - uses: actions/download-artifact@v6
        with: {name: chart, path: dist}
      - uses: actions/download-artifact@v6
        with: {pattern: program-*, path: programs}
      - name: Archive the programs
        run: |
          for folder in programs/program-*; do
            tests/tools/package archive "$folder"/lofleet* "${folder#programs/program-}" dist
          done
      - name: Tag each image for both architectures
        if: env.REGISTRY != ''
        env:
          REGISTRY_USER: ${{ secrets.REGISTRY_USER }}
          REGISTRY_PASSWORD: ${{ secrets.REGISTRY_PASSWORD }}
        run: |
          docker login "${REGISTRY%%/*}" --username "$REGISTRY_USER" --password-stdin <<<"$REGISTRY_PASSWORD"
          for image in lofleet lofleet-gateway; do
            name=$REGISTRY/$image:$VERSION
            docker buildx imagetools create --tag "$name" "$name-amd64" "$name-arm64"
            digest=$(docker buildx imagetools inspect "$name" --format '{{json .Manifest}}' | jq -er .digest)
            echo "$name@$digest" >>"dist/lofleet-$VERSION-images.txt"
          done
      - name: Write the checksums
        working-directory: dist
        run: sha256sum lofleet-* >SHA256SUMS
      - name: Draft the release
        env:
          GH_TOKEN: ${{ github.token }}
        run: |
          flags=(--draft --verify-tag --title "Lofleet $VERSION" --notes "docs/packaging.md says how to install it.")
          [[ $VERSION != *-* ]] || flags+=(--prerelease)
          gh release create "$GITHUB_REF_NAME" "${flags[@]}" dist/*
