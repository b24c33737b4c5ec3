#include "checknn/nn/inject.h"

#include <fmt/format.h>
#include <fmt/ranges.h>

#include "checknn/nn/layer.h"
#include "checknn/nn/parameters.h"

namespace checknn {
namespace {

Index resolve_index(const Index& index, const at::Tensor& tensor) {
  const bool flat = index.size() == 1 && tensor.dim() != 1;
  const auto sizes = flat ? std::vector{tensor.numel()} : tensor.sizes().vec();
  Index resolved = index;
  bool fits = index.size() == sizes.size();
  for (size_t axis = 0; fits && axis < sizes.size(); ++axis) {
    resolved[axis] += index[axis] < 0 ? sizes[axis] : 0;
    fits = resolved[axis] >= 0 && resolved[axis] < sizes[axis];
  }
  TORCH_CHECK_INDEX(
      fits, fmt::format("checknn: inject's index {} does not lie in a tensor of shape {}", index,
                        tensor.sizes().vec()));
  return flat ? detail::unravel(resolved[0], tensor.sizes()) : resolved;
}

void flip_bit(const at::Tensor& element, int64_t bit) {
  TORCH_CHECK_VALUE(bit < 8 * element.element_size(), "checknn: inject cannot flip bit ", bit,
                    " of a ", element.scalar_type(), ", which has bits 0 to ",
                    8 * element.element_size() - 1);
  detail::Memory(element).apply({{bit / 8, std::byte{1} << (bit % 8)}});
}

bool have_same_bits(const at::Tensor& a, const at::Tensor& b) {
  return std::ranges::equal(detail::Memory(a).bytes(), detail::Memory(b).bytes());
}

}  // namespace

detail::Corruption detail::corrupt_element(Index index, const Fault& fault) {
  TORCH_CHECK_VALUE((fault.add ? 1 : 0) + (fault.bit ? 1 : 0) + (fault.value ? 1 : 0) == 1,
                    "checknn: inject needs exactly one of add, bit and value");
  TORCH_CHECK_VALUE(fault.bit.value_or(0) >= 0 && fault.bit.value_or(0) < 64,
                    "checknn: inject's bit must lie in 0 to 63, but got ", fault.bit.value_or(0));
  return [index = std::move(index), fault](const at::Tensor& tensor) {
    const at::Tensor element = element_at(tensor, resolve_index(index, tensor));
    if (fault.bit) {
      flip_bit(element, *fault.bit);
    } else {
      const double value = fault.value.value_or(element.item<double>() + fault.add.value_or(0));
      element.copy_(at::scalar_tensor(value, at::kDouble));
    }
  };
}

Injection::Injection(std::shared_ptr<detail::Guard> guard, Stage stage, detail::Corruption corrupt,
                     bool persistent, std::string parameter_name, const at::Tensor& parameter)
    : guard_(std::move(guard)),
      fault_(std::make_shared<detail::Seam::Fault>()),
      parameter_name_(std::move(parameter_name)) {
  const bool of_parameter =
      stage == Stage::weights || stage == Stage::weight_grad || stage == Stage::update;
  TORCH_CHECK_VALUE(!of_parameter || parameter.defined(), "checknn: ", guard_->name(), " has no ",
                    parameter_name_, ", so it has no stage \"", to_string(stage),
                    "\" to inject into");
  fault_->stage = stage;
  fault_->on_bias = of_parameter && parameter_name_.find("bias") != std::string::npos;
  fault_->persistent = persistent;
  fault_->corrupt = std::move(corrupt);
  if (stage != Stage::weights) {
    guard_->seam().arm(fault_);
    return;
  }
  TORCH_CHECK_VALUE(detail::is_checkable(parameter),
                    "checknn: inject needs a dense parameter of real numbers");
  detail::enrol({{guard_, parameter_name_, parameter}});
  const detail::Unobserved unobserved;
  parameter_ = parameter;
  original_ = parameter.clone();
  fault_->corrupt(parameter);
  ++fault_->strikes;
  corrupted_ = parameter.clone();
}

Injection::~Injection() {
  guard_->seam().disarm(fault_);
  try {
    const detail::Unobserved unobserved;
    if (corrupted_.defined() && have_same_bits(parameter_, corrupted_) &&
        !guard_->slot(parameter_name_).value.has_same_values(parameter_)) {
      parameter_.copy_(original_);
    }
  } catch (const std::exception& error) {
    TORCH_WARN("checknn: could not undo an injected fault: ", error.what());
  }
}

Injection inject(torch::nn::Module& layer, Stage stage, Index index, const Fault& fault) {
  const std::string name = fault.bias ? "bias" : "weight";
  const auto parameters = layer.named_parameters(/*recurse=*/false);
  const at::Tensor parameter = parameters.contains(name) ? parameters[name] : at::Tensor();
  const auto* checked = dynamic_cast<CheckedLayer*>(&layer);
  const bool stored = parameter.defined() && (stage == Stage::weights || stage == Stage::update);
  TORCH_CHECK_TYPE(checked != nullptr || stored, "checknn: inject needs a checked layer, but got ",
                   layer.name());
  return {checked ? checked->_guard().shared_from_this()
                  : detail::guard_of(parameter, layer.name(), nullptr),
          stage,
          detail::corrupt_element(std::move(index), fault),
          fault.persistent,
          name,
          parameter};
}

}  // namespace checknn
