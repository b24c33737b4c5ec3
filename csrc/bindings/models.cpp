// What acts on parameters: scrubbing and sealing, the update check, and injection.

#include "bindings.h"
#include "checknn/checks/update.h"
#include "checknn/nn/inject.h"

namespace checknn::bindings {
namespace {

using detail::AdamRule;
using detail::SgdRule;
using MaybeTensor = std::optional<at::Tensor>;

void bind_updates(py::module_& module) {
  using namespace pybind11::literals;
  py::class_<SgdRule>(module, "SgdRule")
      .def(py::init<double, double, double, double, bool, double>(), "lr"_a, "momentum"_a,
           "dampening"_a, "weight_decay"_a, "nesterov"_a, "gradient_factor"_a);
  py::class_<AdamRule>(module, "AdamRule")
      .def(py::init<double, double, double, double, double, double, bool, bool, bool, double>(),
           "lr"_a, "beta1"_a, "beta2"_a, "eps"_a, "weight_decay"_a, "step"_a, "decoupled"_a,
           "amsgrad"_a, "fused"_a, "gradient_factor"_a);
  py::class_<detail::UnknownRule>(module, "UnknownRule").def(py::init<std::string>());
  py::class_<detail::Step>(module, "Step")
      .def(py::init([](detail::Model owners, const MaybeTensor& gradient, detail::Rule rule,
                       detail::Buffers buffers) {
        return detail::Step{std::move(owners), gradient.value_or(at::Tensor()), std::move(rule),
                            std::move(buffers)};
      }));
  py::class_<detail::UpdateCheck>(module, "UpdateCheck")
      .def(py::init())
      .def("before", &detail::UpdateCheck::before, WithoutGil())
      .def("after", &detail::UpdateCheck::after, WithoutGil());
  module.def("attend", detail::attend, WithoutGil());
}

// Python must be able to end an injection at a known moment.
struct Armed {
  std::optional<Injection> injection;
};

void bind_injection(py::module_& module) {
  module.def("corrupt_element", [](Index index, std::optional<double> add,
                                   std::optional<int64_t> bit, std::optional<double> value) {
    return detail::corrupt_element(std::move(index), {.add = add, .bit = bit, .value = value});
  });
  module.def("check_stage", [](std::string_view stage) { parse_stage(stage); });
  py::class_<Armed>(module, "Injection")
      .def(py::init([](std::shared_ptr<detail::Guard> guard, std::string_view stage,
                       detail::Corruption corrupt, bool persistent, std::string name,
                       const MaybeTensor& parameter) {
        const py::gil_scoped_release without_gil;
        auto armed = std::make_unique<Armed>();
        armed->injection.emplace(std::move(guard), parse_stage(stage), std::move(corrupt),
                                 persistent, std::move(name), parameter.value_or(at::Tensor()));
        return armed;
      }))
      .def("fired", [](const Armed& armed) { return armed.injection && armed.injection->fired(); })
      .def("end", [](Armed& armed) { armed.injection.reset(); }, WithoutGil());
}

}  // namespace

void bind_models(py::module_& module) {
  py::class_<detail::Guarded>(module, "Guarded")
      .def(py::init<std::shared_ptr<detail::Guard>, std::string, at::Tensor>());
  module.def("enrol", detail::enrol, WithoutGil());
  module.def("refresh", detail::refresh, WithoutGil());
  module.def("seal", detail::seal, WithoutGil());
  module.def("unseal", detail::unseal, WithoutGil());
  module.def("scrub", detail::scrub, WithoutGil());
  bind_updates(module);
  bind_injection(module);
}

}  // namespace checknn::bindings
