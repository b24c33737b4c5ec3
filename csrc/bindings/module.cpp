#include "bindings.h"
#include "checknn/backends/pending.h"
#include "checknn/kernels/simd.h"
#include "checknn/monitor/monitor.h"
#include "checknn/rules/audit.h"

namespace checknn::bindings {
namespace {

// A kernel or a callback written in Python may fail too, and may have left its error pending.
std::optional<std::string> absorb(const std::exception& error) {
  if (Py_IsInitialized() == 0) {
    return detail::message_of(error);
  }
  const py::gil_scoped_acquire with_gil;
  if (PyErr_Occurred() != nullptr) {
    return PyErr_ExceptionMatches(PyExc_Exception) == 0
               ? std::nullopt
               : detail::message_of(py::error_already_set());
  }
  const auto* of_python = dynamic_cast<const py::error_already_set*>(&error);
  return of_python != nullptr && !of_python->matches(PyExc_Exception) ? std::nullopt
                                                                      : detail::message_of(error);
}

// A C++ exception that crosses .backward() becomes a plain RuntimeError, so a fault leaves as a
// Python error from the start.
void set_environment(std::function<void(const std::string&)> log, std::function<void(Report)> raise,
                     std::function<int64_t()> rank, std::function<bool()> is_nudging,
                     std::function<void(Report, bool)> observe) {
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
      },
      absorb,
      std::move(observe)};
}

}  // namespace
}  // namespace checknn::bindings

PYBIND11_MODULE(_C, module) {
  using namespace checknn::bindings;
  bind_values(module);
  bind_layers(module);
  bind_contexts(module);
  bind_scopes(module);
  bind_compiled(module);
  bind_devices(module);
  bind_models(module);
  bind_fleet(module);
  module.def("set_environment", set_environment);
  module.def("read_environment", [] {
    checknn::detail::simd();
    checknn::detail::most_kept_bytes();
  });
  module.def("set_values_per_slice",
             [](int64_t values) { return checknn::detail::values_per_slice().exchange(values); });
  module.def("available_kernels", checknn::detail::available_kernels);
  module.def("select_kernels", checknn::detail::select_kernels);
}
