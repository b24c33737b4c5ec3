#pragma once

#include <pybind11/functional.h>
#include <pybind11/stl.h>
#include <torch/csrc/Exceptions.h>
#include <torch/csrc/jit/python/pybind_utils.h>
#include <torch/csrc/utils/pybind.h>

namespace checknn::bindings {

namespace py = pybind11;

// Whatever takes one of the library's locks must give up the GIL first, because a thread that holds
// the lock may need the GIL, if only to copy a tensor.
using WithoutGil = py::call_guard<py::gil_scoped_release>;

inline py::tuple to_python(c10::ArrayRef<c10::IValue> arguments) {
  const py::tuple objects(arguments.size());
  for (size_t i = 0; i < arguments.size(); ++i) {
    objects[i] = torch::jit::toPyObject(arguments[i]);
  }
  return objects;
}

void bind_values(py::module_& module);
void bind_layers(py::module_& module);
void bind_contexts(py::module_& module);
void bind_scopes(py::module_& module);
void bind_compiled(py::module_& module);
void bind_devices(py::module_& module);
void bind_models(py::module_& module);
void bind_fleet(py::module_& module);

}  // namespace checknn::bindings
