#include "bindings.h"
#include "checknn/device/docket.h"
#include "checknn/kernels/simd.h"
#include "checknn/monitor/monitor.h"

namespace checknn::bindings {
namespace {

// A C++ exception that crosses .backward() becomes a plain RuntimeError, so a fault leaves as a
// Python error from the start.
void set_environment(std::function<void(const std::string&)> log, std::function<void(Report)> raise,
                     std::function<int64_t()> rank, std::function<bool()> is_nudging) {
  detail::environment() = {
      std::move(log),
      std::move(raise),
      std::move(rank),
      std::move(is_nudging),
      []() -> void* {
        return Py_IsInitialized() != 0 && PyGILState_Check() != 0 ? PyEval_SaveThread() : nullptr;
      },
      [](void* state) {
        if (state != nullptr) {
          PyEval_RestoreThread(static_cast<PyThreadState*>(state));
        }
      }};
}

}  // namespace
}  // namespace checknn::bindings

PYBIND11_MODULE(_C, module) {
  using namespace checknn::bindings;
  bind_values(module);
  bind_layers(module);
  bind_scopes(module);
  bind_models(module);
  bind_fleet(module);
  module.def("set_environment", set_environment);
  module.def("read_environment", [] {
    checknn::detail::simd();
    checknn::detail::most_kept_bytes();
  });
  module.def("available_kernels", checknn::detail::available_kernels);
  module.def("select_kernels", checknn::detail::select_kernels);
}
