#!/usr/bin/env bash
# Cross-compiles the library and its C++ tests against PyTorch's aarch64 wheel, and runs them on an
# emulated Neoverse N1, which has NEON and no SVE. Arguments go to GoogleTest.
set -euo pipefail
cd "$(dirname "$0")/.."

scripts/install-packages.sh g++-aarch64-linux-gnu qemu-user
wheels=$PWD/build/arm/wheels
if [[ ! -d $wheels ]]; then
  # That wheel is a CUDA build, whose CPU library needs two of CUDA's in order to load.
  rm -rf "$wheels.part"
  .venv/bin/pip install --quiet --no-deps --no-compile --only-binary :all: --target "$wheels.part" \
    --platform manylinux_2_28_aarch64 --platform manylinux_2_25_aarch64 \
    --platform manylinux2014_aarch64 \
    "${TORCH:-torch==2.13.0}" 'nvidia-cuda-runtime==13.0.*' 'nvidia-cuda-cupti==13.0.*'
  mv "$wheels.part" "$wheels"
fi

cmake -S . -B build/arm -G Ninja --log-level=WARNING --toolchain cmake/aarch64.cmake \
  -DCHECKNN_DEVELOP=ON -DCHECKNN_TORCH_ROOT="$wheels/torch"
cmake --build build/arm -j "${JOBS:-$(nproc)}" --target checknn_tests

# qemu looks for each file under this root first. PyTorch would crash on the host's own cpuinfo.
root=build/arm/root
mkdir -p $root/proc
ln -sfn /usr/aarch64-linux-gnu/lib $root/lib
for ((core = 0; core < $(nproc --all); ++core)); do
  printf '%s\t: %s\n' processor $core Features 'fp asimd fphp asimdhp asimdrdm asimddp atomics' \
    'CPU implementer' 0x41 'CPU architecture' 8 'CPU variant' 0x4 'CPU part' 0xd0c 'CPU revision' 1
  echo
done >$root/proc/cpuinfo
qemu-aarch64 -cpu neoverse-n1 -L $root build/arm/tests/cpp/checknn_tests "$@"
