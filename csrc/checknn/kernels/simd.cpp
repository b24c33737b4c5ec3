#include "checknn/kernels/simd.h"

#include <ATen/Version.h>
#include <c10/util/Exception.h>

#include <atomic>

#include "checknn/kernels/vectorised.h"

namespace checknn::detail {

namespace DEFAULT {
extern const Simd kernels;
}
namespace AVX2 {
extern const Simd kernels;
}
namespace AVX512 {
extern const Simd kernels;
}

namespace {

constexpr std::string_view kReference = "reference";

std::vector<const Simd*> runnable() {
  std::vector<const Simd*> builds;
#ifdef __x86_64__
  const std::string capability = at::get_cpu_capability();
  if (capability == "AVX512") {
    builds.push_back(&AVX512::kernels);
  }
  if (capability == "AVX512" || capability == "AVX2") {
    builds.push_back(&AVX2::kernels);
  }
#endif
  builds.push_back(&DEFAULT::kernels);
  return builds;
}

std::atomic<const Simd*>& selected() {
  static std::atomic<const Simd*> build = runnable().front();
  return build;
}

std::atomic<bool> reference_selected = false;

}  // namespace

const Simd& simd() { return *selected().load(std::memory_order_relaxed); }

int vector_bytes() {
#ifdef __x86_64__
  if (&simd() != &DEFAULT::kernels) {
    return &simd() == &AVX512::kernels ? 64 : 32;
  }
#endif
  return 16;
}

bool uses_reference(c10::DeviceType device) {
  return device != c10::DeviceType::CPU || reference_selected.load(std::memory_order_relaxed);
}

std::vector<std::string_view> available_kernels() {
  std::vector<std::string_view> names;
  for (const Simd* build : runnable()) {
    names.push_back(build->name);
  }
  names.push_back(kReference);
  return names;
}

void select_kernels(std::string_view name) {
  for (const Simd* build : runnable()) {
    if (build->name == name || name == kReference) {
      selected() = build;
      reference_selected = name == kReference;
      return;
    }
  }
  TORCH_CHECK_VALUE(false, "checknn: this machine cannot run the kernels '", name,
                    "'. Choose one of: ", c10::Join(", ", available_kernels()));
}

}  // namespace checknn::detail
