// Which screen a call on a device gets.

#include <ATen/ATen.h>
#include <c10/util/hash.h>

#include "checknn/backends/choice.h"
#include "checknn/backends/device_call.h"
#include "checknn/backends/flat_buffer.h"
#include "checknn/backends/formulas.h"
#include "checknn/backends/pending.h"
#include "checknn/kernels/precision.h"
#include "checknn/rules/ops/ops.h"
#include "checknn/rules/parity.h"

namespace checknn::detail {
namespace {

bool suits_parities(const Call& call) {
  const auto is_empty = [](const at::Tensor& t) { return t.defined() && t.numel() == 0; };
  return rules::has_one_float_type(call) && std::ranges::none_of(call.origin.operands, is_empty);
}

// The screen's own sums run along the whole of each row, in an order that we do not know.
Tolerance tolerance_for(const Call& call, const PrecisionSettings& settings, size_t index,
                        at::Float32Op kind, int64_t depth, int64_t columns, int64_t roundings) {
  constexpr double kPerOwnSum = 1.5;
  const auto dtype = call.results()[index].scalar_type();
  // A convolution's parities come from a convolution, which follows the same setting.
  const double operand_roundoff =
      kind == at::Float32Op::CONV && dtype != at::kDouble
          ? std::numbers::sqrt2 * settings.operand_roundoff(at::kFloat, kind)
          : settings.operand_roundoff(dtype, kind);
  Tolerance tolerance =
      product_tolerance(dtype, depth, static_cast<double>(columns), operand_roundoff,
                        settings.roundings(dtype, roundings, depth));
  const double own = kPerOwnSum * precision_of(accumulator_of(dtype)).roundoff;
  const double along = own * std::sqrt(columns);
  tolerance.operands = std::hypot(tolerance.operands, own, along / std::sqrt(depth));
  tolerance.result = std::hypot(tolerance.result, along);
  const Place place = call.place_of(index);
  tolerance.widening = call.guard().widening(place.stage, place.name == "bias gradient").factor();
  return tolerance;
}

at::Tensor with_three_axes(const at::Tensor& tensor) {
  at::DimVector sizes(3 - tensor.dim(), 1);
  at::DimVector strides(3 - tensor.dim(), 0);
  sizes.append(tensor.sizes().begin(), tensor.sizes().end());
  strides.append(tensor.strides().begin(), tensor.strides().end());
  return tensor_over(tensor.storage(), tensor.scalar_type(), sizes, strides,
                     tensor.storage_offset());
}

// Empty unless the right factor is a weight that the screen guards.
TensorVector encoding_of(const Weights::Member& weight, const at::Tensor& right,
                         const Screens& screens) {
  if (weight.stored == nullptr) {
    return {};
  }
  const uint64_t key = c10::hash_combine(KeptParities::Key(right, {}, {}).geometry,
                                         std::hash<std::string_view>()(screens.name()));
  const bool is_current = weight.stored->is_current(weight.whole);
  TensorVector encoded = is_current ? weight.stored->parities.find_on_device(key) : TensorVector();
  if (encoded.empty()) {
    enqueue({weight.guard->shared_from_this(), weight.stored, weight.whole});
    encoded = screens.encode_right(right);
    weight.stored->parities.add_on_device(key, is_current ? encoded : TensorVector());
  }
  return encoded;
}

DeviceScreens screen_product(Call& call, const PrecisionSettings& settings) {
  const size_t first = call.argument("beta").isNone() ? 0 : 1;
  DeviceProduct product{.left = with_three_axes(call.tensor(first)),
                        .right = with_three_axes(call.tensor(first + 1)),
                        .alpha = call.number("alpha", 1),
                        .beta = call.number("beta", 0)};
  // Once a large weight has been verified and encoded, the screen guards it.
  const bool keeps = product.right.nbytes() > kSmallBytes && !call.guard().repairs();
  const Weights::Member weight = keeps ? call.take_over(first + 1) : Weights::Member{product.right};
  call.run();
  product.result = with_three_axes(call.results()[0]);
  if (product.beta != 0) {
    const at::Tensor addend = with_three_axes(call.tensor(size_t{0}));
    product.addend = addend.size(2) == 1 ? addend.expand({-1, -1, product.result.size(2)}) : addend;
  }
  const bool is_scaled = product.alpha != 1 || (product.beta != 0 && product.beta != 1);
  const Tolerance tolerance =
      tolerance_for(call, settings, 0, at::Float32Op::MATMUL, product.left.size(2),
                    product.result.size(2), is_scaled ? 3 : 1);
  DeviceScreens all{CheckMethod::parity};
  with_screens({product.result, product.left, product.right, product.addend},
               [&](const Screens& screens) {
                 product.encoded = encoding_of(weight, product.right, screens);
                 all.screens = {screens.product(product, tolerance)};
               });
  return all;
}

DeviceScreens screen_convolution(Call& call, const PrecisionSettings& settings) {
  using Part = DeviceConvolution::Part;
  const bool is_gradient = call.op.family == "convolution_backward";
  const auto list = [&](std::string_view name) { return call.argument(name).toIntVector(); };
  DeviceConvolution each{.part = Part::output,
                         .input = call.tensor("input"),
                         .weight = call.tensor("weight"),
                         .other = call.tensor(is_gradient ? "grad_output" : "bias"),
                         .stride = list("stride"),
                         .padding = list("padding"),
                         .dilation = list("dilation")};
  const int64_t taps = c10::multiply_integers(each.weight.sizes().slice(2));
  DeviceScreens all{CheckMethod::parity};
  const auto add = [&](Part part, size_t index, int64_t depth, int64_t columns, int64_t roundings) {
    each.part = part;
    each.result = call.results()[index];
    all.screens.push_back(convolution_screen(
        each,
        tolerance_for(call, settings, index, at::Float32Op::CONV, depth, columns, roundings)));
  };
  const int64_t outputs = each.weight.size(0);
  const int64_t inputs = each.weight.size(1);
  if (!is_gradient) {
    add(Part::output, 0, inputs * taps, outputs, 2);
    return all;
  }
  const auto wanted = call.argument("output_mask").toBoolList();
  if (wanted[0]) {
    add(Part::input_gradient, 0, outputs * taps, inputs, taps + 2);
  }
  for (const size_t index : {1, 2}) {
    if (wanted[index]) {
      add(index == 1 ? Part::weight_gradient : Part::bias_gradient, index,
          each.other.numel() / outputs, outputs, each.other.size(0) + 2);
    }
  }
  return all;
}

}  // namespace

DeviceScreens run_and_screen(Call& call, const PrecisionSettings& settings) {
  const DeviceScreen screen = call.op.checks.on_device;
  if (screen == DeviceScreen::product && suits_parities(call) && call.number("alpha", 1) != 0 &&
      std::ranges::all_of(call.origin.operands, [](auto& t) { return t.dim() <= 3; })) {
    return screen_product(call, settings);
  }
  call.run();
  if (screen == DeviceScreen::convolution && suits_parities(call) &&
      call.argument("groups").toInt() == 1 && !call.argument("transposed").toBool()) {
    return screen_convolution(call, settings);
  }
  // Each trip brings the call to the host. If they come to nothing, second runs serve for a while.
  constexpr int64_t kMostNeedlessTrips = 3;
  constexpr int64_t kSecondRuns = 10'000;
  if (auto& trips = call.op.needless_trips; trips >= kMostNeedlessTrips) {
    trips = trips < kSecondRuns ? trips + 1 : 0;
    return {};
  }
  std::vector<Screen> screens = screens_by_formula(call);
  return {screens.empty() ? CheckMethod::rerun : CheckMethod::recomputed, std::move(screens)};
}

}  // namespace checknn::detail
