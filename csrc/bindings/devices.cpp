// Lets the screens for a device launch Triton's kernels.

#include "bindings.h"
#include "checknn/backends/choice.h"

namespace checknn::bindings {
namespace {

// `find(device)` gives a function to launch kernels by name, or else the reason for having none.
void set_kernel_finder(py::object finder) {
  using Found = std::variant<detail::Launch, std::string>;
  const auto find = [function = finder.release()](c10::Device device) -> Found {
    const py::gil_scoped_acquire with_gil;
    py::object found = function(device);
    if (py::isinstance<py::str>(found)) {
      return found.cast<std::string>();
    }
    return [launch = found.release()](std::string_view kernel, const torch::jit::Stack& arguments) {
      TORCH_CHECK(Py_IsInitialized() != 0, "Python has ended");
      const py::gil_scoped_acquire again;
      launch(kernel, *to_python(arguments));
    };
  };
  const py::gil_scoped_release without_gil;
  detail::set_kernel_finder(find);
}

}  // namespace

void bind_devices(py::module_& module) {
  module.def("set_kernel_finder", set_kernel_finder);
  module.def("describe_screens", detail::describe_screens, WithoutGil());
  module.def("set_least_fused_bytes",
             [](int64_t bytes) { return detail::least_fused_bytes().exchange(bytes); });
}

}  // namespace checknn::bindings
