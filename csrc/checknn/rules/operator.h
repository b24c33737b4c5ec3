#pragma once

#include <ATen/core/dispatch/Dispatcher.h>

#include "checknn/monitor/coverage.h"
#include "checknn/tensors/access.h"

namespace checknn::detail {

class Call;
using Arguments = c10::ArrayRef<c10::IValue>;

// Runs a call and checks its results. Says how.
using Rule = CheckMethod(Call&);
namespace rules {
Rule activation, composed, foreign, cache_write;
}

// How an operator is screened on a device, where its rule serves only to confirm. The rest get
// one of `backends/formulas.h`, or a second run.
enum class DeviceScreen : uint8_t { other, product, convolution };

// One row of the table.
struct Checks {
  Rule* rule;
  DeviceScreen on_device = DeviceScreen::other;
};
Checks checks_for(std::string_view family);

// Zero for an operator that multiplies no matrices.
using MultiplyAdds = int64_t(Arguments arguments, const at::Tensor& result);
MultiplyAdds* multiply_adds_for(std::string_view family);

// A kernel that a compiler has generated. It is called without the dispatcher, and takes its
// tensors' types and layouts on trust.
struct GeneratedKernel {
  std::string schema;  // Such as "inductor::cpp_fused_add_0(Tensor a, Tensor(b!) b) -> ()".
  std::function<void(Arguments)> run;
  uint64_t fresh = 0;  // The arguments that hold nothing yet, as bits.
  bool uses_atomics = false;
  bool scatters = false;  // Its threads write to places that they read from memory.
};

// Gives what another extension's operator should, from the same arguments in float64.
using PlainFunction = std::function<std::vector<at::Tensor>(const torch::jit::Stack&)>;

// What we know of one overload of an operator, mostly from its schema. It lives for ever.
class Operator {
  const std::optional<c10::OperatorHandle> handle_;

 public:
  // Null unless the operator computes values with a kernel of its own.
  static const Operator* make(const c10::OperatorHandle& handle);
  static const Operator* make(GeneratedKernel kernel);

  // Whether the operators that it is made of are counted in its place.
  bool is_composed() const { return checks.rule == rules::composed; }
  // It is another extension's, and nobody has said that it may run twice.
  bool is_foreign() const { return checks.rule == rules::foreign && reference == nullptr; }
  // Such a one calls one of c10d's own operators, which is what we check.
  bool is_functional_collective() const { return is_collective && !name.starts_with("c10d::"); }
  bool has_tag(at::Tag tag) const { return handle_ && handle_->hasTag(tag); }

  // False where it is only made of other operators, which are checked in its place.
  bool has_kernel_for(c10::DispatchKeySet keys) const;
  bool runs_on_cpu() const;

  // Runs the kernels below the tap.
  void run(c10::DispatchKeySet keys, torch::jit::Stack& stack) const;

  Arguments arguments_on(const torch::jit::Stack& stack) const {
    return Arguments(stack).slice(stack.size() - schema.arguments().size());
  }
  // The arguments that it writes, as bits, whether or not its schema says so.
  static constexpr size_t kMostArguments = 64;
  bool may_write() const { return marked_writes_ != 0 || has_unmarked_writes; }
  uint64_t written(Arguments arguments) const;
  c10::SmallVector<Write, 1> writes(Arguments arguments) const;
  // Whether what a written argument held makes no difference.
  bool overwrites(size_t argument) const;

  // Whether it has been seen to leave some result, or this one, partly unwritten.
  bool has_gaps() const { return results_with_gaps_ != 0; }
  bool has_gaps_in(size_t result) const { return (results_with_gaps_ & bit_for(result)) != 0; }
  void note_gaps_in(size_t result) const { results_with_gaps_ |= bit_for(result); }

  const std::optional<GeneratedKernel> generated;
  const c10::FunctionSchema schema;
  const std::string name;    // Such as "aten::add_".
  const std::string family;  // Such as "add". Other namespaces than aten's stay in it.
  const bool is_collective;  // Or any other operator of torch.distributed.
  const bool is_random;
  const bool reads_values;  // Otherwise it looks at nothing but its operands' shapes and types.
  const bool fills_new_tensor;
  const bool has_dynamic_shape;
  const Checks checks;
  MultiplyAdds* const multiply_adds;  // May be null.

  // Two of its runs on a device have been seen to differ, with nothing wrong. It is believed to sum
  // in any order for so many calls, and for longer each time that it shows that again.
  mutable std::atomic<int64_t> unordered_calls_left = 0;
  mutable std::atomic<int64_t> unordered_calls_granted = 0;
  // How often a device's results have differed from its formula with nothing wrong, and then
  // how often it has run twice for that reason.
  mutable std::atomic<int64_t> needless_trips = 0;
  mutable std::atomic<bool> has_unmarked_writes = false;
  // The latest options for which a WriteProbe had nothing left to learn.
  mutable std::atomic<uint64_t> settled_options = 0;
  // Set by `check_operator`. It may be empty.
  mutable std::atomic<const PlainFunction*> reference = nullptr;
  // Its library has been unloaded, so its name may now mean something else.
  mutable std::atomic<bool> is_withdrawn = false;

 private:
  Operator(std::optional<c10::OperatorHandle> handle, std::optional<GeneratedKernel> kernel);
  static uint64_t bit_for(size_t result) { return uint64_t{1} << std::min<size_t>(result, 63); }

  mutable std::atomic<uint64_t> results_with_gaps_ = 0;
  uint64_t marked_writes_ = 0;
  std::optional<c10::DispatchKeySet> own_kernels_;
  std::optional<size_t> generator_;
  bool overwrites_all_;
  bool puts_;
  // Factories choose their device in a kernel at the tap's own key, which we must still call.
  std::optional<c10::SafeKernelFunction> factory_;
};

// Calls `visit` with each tensor in an argument or a result, the undefined ones too.
template <class Visit>
void for_each_tensor(const c10::IValue& value, const Visit& visit) {
  if (value.isTensor()) {
    visit(value.toTensor());
  } else if (value.isList() && !value.isIntList()) {
    for (const c10::IValue& item : value.toListRef()) {
      for_each_tensor(item, visit);
    }
  }
}

// A copy of an argument with each defined tensor replaced.
c10::IValue map_tensors(const c10::IValue& value,
                        c10::function_ref<at::Tensor(const at::Tensor&)> replace);

inline bool is_among(std::string_view name, std::initializer_list<std::string_view> names) {
  return std::ranges::find(names, name) != names.end();
}

}  // namespace checknn::detail
