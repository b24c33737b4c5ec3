#include "checknn/rules/call.h"

#include <ATen/ATen.h>
#include <ATen/EmptyTensor.h>

#include "checknn/kernels/expression.h"
#include "checknn/monitor/profile.h"

namespace checknn::detail {
namespace {

at::Tensor number_as_tensor(double number) {
  at::Tensor tensor = at::detail::empty_cpu({}, at::kDouble);
  *tensor.mutable_data_ptr<double>() = number;
  tensor.unsafeGetTensorImpl()->set_wrapped_number(true);
  return tensor;
}

bool is_dense_tensor(const at::Tensor& tensor) {
  return !tensor.defined() || (is_readable(tensor) && is_real(tensor.scalar_type()));
}

}  // namespace

Call::Call(const Operator& op, c10::DispatchKeySet keys, torch::jit::Stack& stack,
           const Caller& caller, c10::impl::LocalDispatchKeySet outside, Access* access)
    : op(op),
      caller(caller),
      keys_(keys),
      stack_(stack),
      outside_(outside),
      before_(op, op.arguments_on(stack),
              /*copies=*/caller.checks && caller.cache_write == nullptr) {
  for (const c10::IValue& argument : arguments()) {
    for_each_tensor(argument, [&](const at::Tensor& tensor) { operands_.push_back(tensor); });
    device_ = argument.isDevice() ? argument.toDevice() : device_;
  }
  for (const at::Tensor& operand : operands_) {
    if (operand.defined() && (!device_ || device_->is_cpu())) {
      device_ = operand.device();
    }
  }
  origin = {.op = op.name,
            .operands = operands_,
            .arguments = arguments(),
            .overload = op.schema.overload_name(),
            .layer = caller.role == LayerCall::Role::none ? nullptr : &this->caller.layer,
            .role = caller.role,
            .access = access,
            .random_state = &random_state_};
  if (access != nullptr) {
    origin.restore_operands = [this] {
      origin.access->start_over();
      return verify_operands();
    };
  }
  find_stored_operands(op.arguments_on(stack));
  origin.has_raced = [this] {
    return std::ranges::any_of(stored_, [this](const StoredOperand& operand) {
      const TensorHistory& history = operand.holder.stored->history;
      return history.is_stepped_elsewhere() ||
             (history.changes != operand.changes && !this->op.may_write() && !has_run_open_);
    });
  };
}

const c10::IValue& Call::argument(std::string_view name) const {
  static const c10::IValue none;
  const auto index = op.schema.argumentIndexWithName(name);
  return index ? argument(*index) : none;
}

at::Tensor Call::as_tensor(const c10::IValue& value) {
  if (value.isNone() || value.isTensor()) {
    return value.isNone() ? at::Tensor() : value.toTensor();
  }
  return number_as_tensor(value.toScalar().toDouble());
}

double Call::number(std::string_view name, double otherwise) const {
  const c10::IValue& value = argument(name);
  return value.isNone() ? otherwise : value.toScalar().toDouble();
}

bool Call::is_dense() const {
  return !before_.are_entangled && !has_hidden_results_ &&
         std::ranges::all_of(operands_, is_dense_tensor) &&
         std::ranges::all_of(results_, is_dense_tensor) && !has_unusual_results_;
}

bool Call::is_dense_on_cpu() const {
  const auto on_cpu = [](const at::Tensor& tensor) { return !tensor.defined() || tensor.is_cpu(); };
  return is_dense() && std::ranges::all_of(operands_, on_cpu) &&
         std::ranges::all_of(results_, on_cpu);
}

Place Call::place_of(size_t index) const {
  using Role = LayerCall::Role;
  constexpr std::array<std::string_view, 4> kNames{"output", "second output", "third output",
                                                   "later output"};
  constexpr std::array kOfConvolution{Role::input_gradient, Role::weight_gradient,
                                      Role::bias_gradient};
  if (index < places_.size()) {
    return places_[index];
  }
  const bool has_three = op.family == "convolution_backward" && index < kOfConvolution.size();
  const Role role = has_three ? kOfConvolution.at(index) : (index == 0 ? caller.role : Role::none);
  if (role != Role::none) {
    return {.stage = role >= Role::weight_gradient && caller.had_weights ? Stage::weight_grad
                                                                         : caller.stage,
            .op = op.name,
            .name = caller.layer.name_of(role)};
  }
  // A product that follows one with a weight, and does not read the weight, gives its gradient.
  const bool multiplies = op.multiply_adds != nullptr;
  const bool is_weight_gradient = caller.had_weights && multiplies && !reads_weights();
  return {.stage = is_weight_gradient ? Stage::weight_grad : caller.stage,
          .op = op.name,
          .name = kNames.at(std::min(index, kNames.size() - 1)),
          .is_main = index == 0 && caller.stage != Stage::update &&
                     caller.layer.kind == LayerCall::Kind::none &&
                     (multiplies || !guard().is_for_products)};
}

Call::Tensors Call::execute(torch::jit::Stack& stack, bool open) {
  const Arguments given = op.arguments_on(stack);
  Tensors written;
  for (uint64_t left = op.written(given); left != 0; left &= left - 1) {
    const size_t i = std::countr_zero(left);
    for_each_tensor(given[i], [&](const at::Tensor& tensor) { written.push_back(tensor); });
  }
  {
    const c10::impl::ForceDispatchKeyGuard keys(outside_);
    const Visibility visibility(open);
    op.run(keys_, stack);
  }

  Tensors results;
  const auto add = [&](const at::Tensor& tensor) {
    if (!tensor.defined() || tensor.is_meta() || tensor._is_zerotensor()) {
      results.emplace_back();
      return;
    }
    const auto parts = parts_of(tensor);
    has_hidden_results_ = has_hidden_results_ || parts.empty();
    has_unusual_results_ = has_unusual_results_ || parts.size() != 1 || !parts[0].is_same(tensor);
    results.append(parts);
  };
  for (const c10::IValue& value : torch::jit::last(stack, op.schema.returns().size())) {
    for_each_tensor(value, [&](const at::Tensor& tensor) {
      const auto same = std::ranges::remove_if(written, [&](auto& w) { return w.is_same(tensor); });
      written.erase(same.begin(), same.end());
      add(tensor);
    });
  }
  std::ranges::for_each(written, add);
  return results;
}

void Call::pass_injection_point(const Tensors& results, bool is_repeat, bool are_at_rest) const {
  for (size_t i = 0; i < results.size() && guard().has_injection(); ++i) {
    if (results[i].defined() && results[i].numel() > 0) {
      Place place = place_of(i);
      place.is_repeat = is_repeat;
      place.stage = are_at_rest ? Stage::at_rest : place.stage;
      guard().pass(place,
                   caller.layer.view_of(i == 0 ? caller.role : LayerCall::Role::none, results[i]));
    }
  }
}

void Call::show_saved_operands() const {
  const Reader& reader = origin.access->reader();
  for (const at::Tensor& operand : guard().has_injection() ? operands_ : Tensors()) {
    if (operand.defined() && operand.numel() > 0 && op.reads_values) {
      SharedResult result = find_result(operand);
      result = result ? result : find_device_result(operand);
      if (result && !reader.saved_name(*result).empty()) {
        guard().pass({.stage = Stage::saved_input, .name = reader.saved_name(*result)},
                     reader.view_of(operand));
      }
    }
  }
}

void Call::run_first(bool open) {
  const uint64_t known = op.has_unmarked_writes ? unmarked_writes(op, arguments()) : 0;
  std::optional<WriteProbe> probe;
  if (origin.access != nullptr) {
    begin_reads(/*can_run_again=*/caller.checks && !open && is_dense());
    probe.emplace(op, op.arguments_on(stack_));
  }
  random_state_.first([&] {
    const Timed timed(op.name, &OperatorTime::work);
    let_through([&] {
      results_ = execute(stack_, open);
      has_run_ = true;
      has_run_open_ = open;
    });
  });
  for (auto& [argument, original, values] :
       probe ? probe->learn() : std::vector<WriteProbe::Copy>()) {
    origin.access->write({.target = original, .is_done = true});
    if (!values.defined()) {
      has_hidden_results_ = true;  // It cannot run again from where it began.
      continue;
    }
    std::ranges::replace_if(operands_, [&t = original](auto& o) { return o.is_same(t); }, values);
    before_.arguments[argument] = values;
    // Written operands come last among the results, in the order of the arguments.
    results_.insert(results_.end() - std::popcount(known >> argument), original);
  }
}

void Call::run() {
  if (has_run_) {
    return;
  }
  verify_stored_operands();
  run_first(/*open=*/false);
  let_through([&] { pass_injection_point(results_, /*is_repeat=*/false); });
  if (origin.access != nullptr) {
    origin.access->begin_hashing(results_);
  }
}

void Call::run_open() {
  if (!has_run_) {
    run_first(/*open=*/true);
  }
}

Call::Tensors Call::run_on(torch::jit::Stack arguments) {
  Silence silence;
  const c10::WarningUtils::WarningHandlerGuard no_warnings(&silence);
  Tensors results;
  random_state_.again([&] { results = execute(arguments, /*open=*/false); });
  return results;
}

Call::Record Call::record() const {
  Record all{results_, {}, random_state_, origin.settings, is_dense()};
  for (size_t i = 0; i < results_.size(); ++i) {
    all.places.push_back(place_of(i));
  }
  return all;
}

void Call::resume(const Record& record) {
  results_ = record.results;
  places_ = record.places;
  random_state_ = record.random_state;
  origin.settings = record.settings;
  has_unusual_results_ = !record.is_dense;
  run_original_ = record.run_again;
  has_run_ = true;
}

Call::Tensors Call::run_again() {
  if (run_original_) {
    return run_original_();
  }
  Tensors results = run_on(ArgumentCopies(op, arguments(), /*copies=*/true).arguments);
  pass_injection_point(results, /*is_repeat=*/true);
  return results;
}

bool Call::writes(std::string_view argument) const {
  const auto index = op.schema.argumentIndexWithName(argument);
  return index && (op.written(arguments()) >> *index & 1) != 0;
}

at::Tensor Call::returned() const {
  const auto all = torch::jit::last(stack_, op.schema.returns().size());
  return !all.empty() && all[0].isTensor() ? all[0].toTensor() : at::Tensor();
}

Result Call::result(size_t index) {
  const Place place = place_of(index);
  return {guard(),    origin,          place.stage,
          place.name, results_[index], [this, index] { return run_again()[index]; }};
}

}  // namespace checknn::detail
