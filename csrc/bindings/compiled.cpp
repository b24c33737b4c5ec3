// What bypasses the dispatcher's own operators: generated kernels, graphs and other extensions.

#include "checknn/dispatch/compiled.h"

#include <torch/csrc/autograd/function.h>
#include <torch/csrc/autograd/python_variable.h>

#include "bindings.h"
#include "checknn/dispatch/tap.h"
#include "checknn/nn/extensions.h"
#include "checknn/rules/graph_audit.h"
#include "checknn/rules/ops/ops.h"
#include "checknn/rules/settle.h"

namespace checknn::bindings {
namespace {

using detail::GraphAudit;
using detail::Operator;
using MaybeTensors = std::vector<std::optional<at::Tensor>>;

std::vector<at::Tensor> tensors_of(const MaybeTensors& given) {
  std::vector<at::Tensor> tensors;
  for (const auto& tensor : given) {
    tensors.push_back(tensor.value_or(at::Tensor()));
  }
  return tensors;
}

// Gives a function to call in place of a generated kernel.
py::cpp_function tap_kernel(std::string schema, py::object kernel, uint64_t fresh,
                            bool uses_atomics, bool scatters) {
  const auto run = [kernel = kernel.release()](detail::Arguments arguments) {
    const py::gil_scoped_acquire with_gil;
    kernel(*to_python(arguments));
  };
  const Operator* op = Operator::make({std::move(schema), run, fresh, uses_atomics, scatters});
  return {[op](const py::args& given) {
    torch::jit::Stack stack;
    for (const py::handle each : given) {
      if (THPVariable_Check(each.ptr())) {
        stack.emplace_back(THPVariable_Unpack(each.ptr()));
      } else if (PyFloat_Check(each.ptr())) {
        stack.emplace_back(each.cast<double>());
      } else {
        stack.emplace_back(each.cast<int64_t>());
      }
    }
    const py::gil_scoped_release without_gil;
    detail::run_tapped(*op, {}, stack);
  }};
}

void check_python_operator(const std::string& name, const std::string& overload,
                           py::object reference) {
  detail::PlainFunction plain;
  if (!reference.is_none()) {
    plain = [function = reference.release()](const torch::jit::Stack& arguments) {
      const py::gil_scoped_acquire with_gil;
      return tensors_of(function(*to_python(arguments)).cast<MaybeTensors>());
    };
  }
  const py::gil_scoped_release without_gil;
  check_operator(overload.empty() ? name : name + "." + overload, std::move(plain));
}

// `decompose(name, overload, *arguments)` gives a list of tensors.
void set_decompositions(py::object decompose) {
  detail::rules::decompositions() = [function = decompose.release()](
                                        const detail::Operator& op,
                                        const torch::jit::Stack& arguments) {
    const py::gil_scoped_acquire with_gil;
    return tensors_of(
        function(op.name, op.schema.overload_name(), *to_python(arguments)).cast<MaybeTensors>());
  };
}

// Shows a node's gradients to Python once, before and after it runs. Compiled autograd would
// compile hooks that were Python's own, and passes these over.
using Watcher = std::function<void(const std::vector<at::Tensor>&)>;

void watch_node(const at::Tensor& output, Watcher before, Watcher after) {
  using torch::autograd::variable_list;
  using torch::dynamo::autograd::CompiledNodeArgs;
  static constexpr auto kShow = [](Watcher& watcher, const variable_list& gradients) {
    if (watcher) {
      std::exchange(watcher, nullptr)(gradients);
    }
    return gradients;
  };
  struct Before final : torch::autograd::FunctionPreHook {
    explicit Before(Watcher watcher) : watcher(std::move(watcher)) {}
    variable_list operator()(const variable_list& given) override { return kShow(watcher, given); }
    void compiled_args(CompiledNodeArgs& /*args*/) const override {}
    Watcher watcher;
  };
  struct After final : torch::autograd::FunctionPostHook {
    explicit After(Watcher watcher) : watcher(std::move(watcher)) {}
    variable_list operator()(const variable_list& made, const variable_list& /*given*/) override {
      return kShow(watcher, made);
    }
    void compiled_args(CompiledNodeArgs& /*args*/) const override {}
    Watcher watcher;
  };
  output.grad_fn()->add_pre_hook(std::make_unique<Before>(std::move(before)));
  output.grad_fn()->add_post_hook(std::make_unique<After>(std::move(after)));
}

}  // namespace

void bind_compiled(py::module_& module) {
  module.def("set_decompositions", set_decompositions);
  module.def("watch_node", watch_node);
  module.def("tap_kernel", tap_kernel);
  module.def("check_operator", check_python_operator);
  module.def("note_allocation", detail::note_allocation);
  module.def(
      "count_compiled",
      [] {
        if (const auto frame = detail::Scope::current();
            frame && frame->reach != detail::Reach::none) {
          detail::count_compiled(*frame->guard);
        }
      },
      WithoutGil());
  module.def(
      "count_unaudited_graph",
      [](const detail::Guard& guard) { count_unaudited(guard, Coverage::kGraphs); }, WithoutGil());

  using Eager = std::function<MaybeTensors(bool, double, int64_t, double)>;
  using Inputs = const std::vector<at::Tensor>&;
  py::class_<GraphAudit>(module, "GraphAudit")
      .def(py::init<std::string, double>())
      .def(
          "turn_for",
          [](GraphAudit& audit, detail::Guard& guard, Inputs inputs) {
            return audit.turn_for(guard, inputs);
          },
          WithoutGil())
      .def(
          "compare",
          [](GraphAudit& audit, detail::Guard& guard, double seconds, std::string_view stage,
             Inputs inputs, const GraphAudit::Results& results, const Eager& eager) {
            const auto run = [&](const GraphAudit::Run& how) {
              return tensors_of(eager(how.in_float64, how.nudge, how.seed, how.seconds));
            };
            audit.compare(guard, parse_stage(stage), inputs, results, run, seconds);
          },
          WithoutGil());
}

}  // namespace checknn::bindings
