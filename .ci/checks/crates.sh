#!/usr/bin/env bash
# Every crate packs, and each that may be published is complete by itself. The file system stays
# free of the network and the command line. Nothing is compiled.
source "$(dirname "$0")/lib.sh"
cd "$(dirname "$0")/../.."

step "cargo package"
cargo package --quiet --workspace --no-verify --locked --offline --allow-dirty --target-dir "$WORK"
for crate in "$WORK"/package/*.crate; do
    tar -xf "$crate" -C "$WORK"
    folder=$WORK/$(basename "$crate" .crate)
    if [[ $folder == */jbod-tests-* || $folder == */jbod-compat-* ]]; then
        grep -qx 'publish = false' "$folder/Cargo.toml" || fail "the tests could be published"
        continue
    fi
    for field in description readme license keywords categories; do
        grep -q "^$field = [\"[]" "$folder/Cargo.toml" || fail "${crate##*/} has no $field"
    done
    for licence in LICENSE-*; do cmp "$licence" "$folder/$licence"; done
done

step "what blockfs depends on"
dependencies=$(cargo tree --quiet --locked --offline --package jbod-blockfs --edges normal --prefix none)
if grep -E '^(clap|mio|rustls|socket2|jbod-(cli|net|protocol)) ' <<<"$dependencies"; then fail "it needs those"; fi
