#!/usr/bin/env bash
# Install the committed tree as a user would, from a wheel and from a git URL, and run the demo from each.
# Usage: tools/check_install.sh [wheel] [git]
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
python=${PYTHON:-python3}
(($#)) || set -- wheel git

for flags in -n -rn ""; do # as root, or as root of a user namespace
    [[ -n $flags ]] || { echo "error: the demo is run in a network namespace; that needs ip, and permission for unshare" >&2; exit 1; }
    unshare "$flags" ip link set lo up 2>/dev/null && break
done

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
git clone --quiet "$checkout" "$scratch/source"
cd "$scratch"

for way in "$@"; do
    echo "== Install from $way"
    mkdir -p "$way/home"
    "$python" -m venv "$way/venv"
    pip=(env -u PYTHONPATH "$way/venv/bin/pip" --quiet --disable-pip-version-check)
    case $way in
    wheel)
        "${pip[@]}" wheel --no-deps --wheel-dir wheel ./source
        "${pip[@]}" install --no-compile -c source/constraints.txt wheel/mgcc-*.whl
        ;;
    git) "${pip[@]}" install --no-compile -c source/constraints.txt "git+file://$checkout" ;;
    *) echo "error: unknown way '$way'; give wheel or git" >&2; exit 2 ;;
    esac

    (
        cd "$way/home"
        unshare "$flags" sh -c 'ip link set lo up && exec "$@"' sh \
            env -i HOME="$PWD" PATH="$scratch/$way/venv/bin:/usr/bin:/bin" LANG=C.UTF-8 \
            timeout 600 mgcc demo --intervals 2 --report day.html --json >demo.json
        ../venv/bin/python -I "$scratch/source/tools/check_demo.py" demo.json day.html
    )
    rm -rf "$way"
done
