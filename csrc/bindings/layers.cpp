// A layer's guard, and the calls that go through it.

#include <ATen/ATen.h>
#include <torch/csrc/autograd/python_variable.h>

#include "bindings.h"
#include "checknn/autograd/apply.h"

namespace checknn::bindings {
namespace {

using detail::Guard;
using Seals = std::map<std::string, std::pair<int64_t, std::vector<uint64_t>>>;

at::Tensor tensor_of(py::handle object) {
  if (THPVariable_Check(object.ptr())) {
    return THPVariable_Unpack(object.ptr());
  }
  TORCH_CHECK_TYPE(object.is_none(), "checknn: expected a Tensor, but got ",
                   Py_TYPE(object.ptr())->tp_name, ". Convert it with torch.as_tensor.");
  return {};
}

detail::Operands operands_of(py::handle input, py::handle weight, py::handle bias) {
  TORCH_CHECK_TYPE(!input.is_none(), "checknn: expected a Tensor, but got None");
  return {tensor_of(input), tensor_of(weight), tensor_of(bias)};
}

at::Tensor apply(Guard& guard, std::string_view name, const std::vector<int64_t>& arguments,
                 py::handle input, py::handle weight, py::handle bias, std::string_view weight_name,
                 std::string_view bias_name) {
  const auto operands = operands_of(input, weight, bias);
  const py::gil_scoped_release without_gil;
  return detail::apply_by_name({&guard, guard.handle(), weight_name, bias_name}, name, arguments,
                               operands);
}

at::Tensor duplicate(Guard& guard, std::function<at::Tensor(const at::Tensor&)> function,
                     const at::Tensor& input, bool in_place) {
  const auto operation = detail::duplicated_operation(std::move(function));
  const detail::Site site(guard);
  return in_place ? detail::apply_in_place(site, operation, input)
                  : detail::apply(site, operation, {input});
}

Seals export_seals(const Guard& guard) {
  Seals seals;
  for (const auto& [name, checksums] : guard.export_seals()) {
    seals[name] = {checksums.bytes(), checksums.words()};
  }
  return seals;
}

void import_seals(Guard& guard, const Seals& seals) {
  for (const auto& [name, seal] : seals) {
    guard.slot(name).value.import_seal({seal.first, seal.second});
  }
}

std::vector<at::Tensor> memory_of(Guard& guard) {
  std::vector<at::Tensor> parts;
  for (const auto part : guard.memory()) {
    parts.push_back(at::from_blob(part.data(), {std::ssize(part)}, at::kByte));
  }
  return parts;
}

at::Tensor plain_forward(std::string_view name, const std::vector<int64_t>& arguments,
                         py::handle input, py::handle weight, py::handle bias) {
  return detail::compute(*detail::make_operation(name, arguments),
                         operands_of(input, weight, bias));
}

std::vector<at::Tensor> plain_backward(std::string_view name, const std::vector<int64_t>& arguments,
                                       const at::Tensor& grad, py::handle saved, py::handle weight,
                                       detail::Mask mask) {
  const at::NoGradGuard no_grad;
  const auto operands = operands_of(saved, weight, py::none());
  return those_wanted(detail::make_operation(name, arguments)->backward(grad, operands, mask),
                      mask);
}

}  // namespace

void bind_layers(py::module_& module) {
  const auto unlocked = [](auto method) { return py::cpp_function(method, WithoutGil()); };
  py::class_<Guard, std::shared_ptr<Guard>>(module, "Guard")
      .def(py::init(&Guard::make))
      .def_property_readonly("handle", [](const Guard& guard) { return guard.handle(); })
      .def_property("name", unlocked(&Guard::name), unlocked(&Guard::set_name))
      .def_property("code", &Guard::code, &Guard::set_code)
      .def_property("monitor", unlocked(&Guard::shared_monitor), unlocked(&Guard::set_monitor))
      .def("apply", apply)
      .def("duplicate", duplicate, WithoutGil())
      .def("skip", &Guard::skip, WithoutGil())
      .def("export_seals", export_seals, WithoutGil())
      .def("import_seals", import_seals, WithoutGil())
      .def("memory", memory_of, WithoutGil());
  module.def("plain_forward", plain_forward);
  module.def("plain_backward", plain_backward);
  module.def("is_checkable", [](const at::Tensor& tensor) { return detail::is_checkable(tensor); });
  module.def("activity", [] { return static_cast<int>(detail::activity()); });
}

}  // namespace checknn::bindings
