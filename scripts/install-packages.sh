#!/usr/bin/env bash
# Installs the Debian packages that development needs, and any others that are named, if missing.
set -euo pipefail

packages=(g++ cmake ninja-build libgtest-dev zlib1g-dev dataset-fashion-mnist "$@")
if [[ $(command -v "${PYTHON:-python3}") == /usr/bin/* ]]; then
  packages+=(python3-dev python3-venv)
fi

if ! command -v apt-get >/dev/null; then
  for tool in c++ cmake ninja; do
    if ! command -v "$tool" >/dev/null; then
      echo "checknn needs $tool. Install a C++20 compiler, CMake, Ninja, GoogleTest and zlib." >&2
      exit 1
    fi
  done
  exit 0
fi

missing=()
for package in "${packages[@]}"; do
  if [[ $(dpkg-query -W -f='${Status}' "$package" 2>/dev/null) != "install ok installed" ]]; then
    missing+=("$package")
  fi
done
if ((${#missing[@]})); then
  as_root=()
  ((EUID == 0)) || as_root=(sudo)
  "${as_root[@]}" apt-get update -qq
  "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq "${missing[@]}"
fi
