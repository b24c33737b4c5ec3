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

constexpr std::string_view kPortable = "portable";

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

struct Selection {
  std::atomic<const Simd*> build = runnable().front();
  std::atomic<bool> is_portable = false;

  Selection() {
    if (const char* name = std::getenv("CHECKNN_KERNELS"); name != nullptr && *name != '\0') {
      choose(name);
    }
  }

  void choose(std::string_view name) {
    const auto builds = runnable();
    const auto found = std::ranges::find(builds, name, &Simd::name);
    TORCH_CHECK_VALUE(found != builds.end() || name == kPortable,
                      "checknn: this machine cannot run the kernels '", name,
                      "'. Unset CHECKNN_KERNELS, or choose one of: ",
                      c10::Join(", ", available_kernels()), ", ", kPortable);
    build = found != builds.end() ? *found : builds.front();
    is_portable = name == kPortable;
  }
};

Selection& selection() {
  static Selection chosen;
  return chosen;
}

}  // namespace

const Simd& simd() { return *selection().build.load(std::memory_order_relaxed); }

int vector_bytes() {
#ifdef __x86_64__
  if (&simd() != &DEFAULT::kernels) {
    return &simd() == &AVX512::kernels ? 64 : 32;
  }
#endif
  return 16;
}

bool is_portable_selected() { return selection().is_portable.load(std::memory_order_relaxed); }

std::vector<std::string_view> available_kernels() {
  std::vector<std::string_view> names;
  for (const Simd* build : runnable()) {
    names.push_back(build->name);
  }
  return names;
}

void select_kernels(std::string_view name) { selection().choose(name); }

}  // namespace checknn::detail
