#include "checknn/backends/fused_screens.h"

#include <ATen/ATen.h>
#include <c10/core/DeviceGuard.h>

#include <map>
#include <numeric>

#include "checknn/backends/arithmetic.h"
#include "checknn/backends/flat_buffer.h"
#include "checknn/backends/value_sums.h"
#include "checknn/monitor/errors.h"
#include "checknn/rules/operator.h"
#include "checknn/tensors/exposure.h"

namespace checknn::detail {
namespace {

// A tally has sets of four integers. The first set counts wrong values, and the others are the
// ValueSums of the first operand, the result and the second operand.
constexpr int64_t kSet = 4;
enum TallySet : uint8_t { of_first = 1, of_result, of_second };

at::Tensor part_of(const at::Tensor& tally, int64_t first, int64_t count) {
  return tensor_over(tally.storage(), at::kLong, {1, count}, {count, 1},
                     tally.storage_offset() + first);
}

at::Tensor sums_in(const at::Tensor& tally, int64_t set) {
  return part_of(tally, kSet * set, ValueSums::kCount);
}

// A screen that has been launched. `launch` takes the tensors without a dimension for calls.
Screen launched(TensorVector tensors, const std::function<TensorVector(TensorVector)>& launch,
                std::function<Residual(const TensorVector&)> residual) {
  const auto again = [launch](TensorVector stacks) {
    for (at::Tensor& stack : stacks) {
      stack = stack[0];
    }
    return launch(std::move(stacks));
  };
  TensorVector measured = launch(tensors);
  return {.tensors = std::move(tensors),
          .measure = again,
          .residual = std::move(residual),
          .measures_stacks = false,
          .measured = std::move(measured)};
}

// The sums are a tensor's own only if the kernel read each of its values once.
void note_sums(Screen& screen, const at::Tensor& read, const at::Tensor& sums) {
  if (read.defined() && read.is_non_overlapping_and_dense()) {
    screen.taken.push_back({read, sums});
  }
}

// The chirp's two columns, and a third of zeros, as in an encoded matrix.
at::Tensor chirp_for(const at::Tensor& rows) {
  const int64_t length = chirp_length_for(rows.size(-1));
  return constant_on(rows.options().dtype(at::kFloat), c10::str("padded chirp ", length),
                     [&] { return at::constant_pad_nd(chirp_on_host(length), {0, 1}); });
}

// An encoded matrix has three numbers for each row, and so has the chirp for each column.
bool can_encode(const at::Tensor& right) {
  constexpr int64_t kMostRows = int64_t{1} << 29;
  return is_fused_float(right.scalar_type()) && right.size(0) * right.size(1) <= kMostRows &&
         right.size(2) <= kMostRows;
}

// Tensors of one shape as views of four dimensions, in the order of the first one's memory. None if
// they need more.
TensorVector with_four_axes(const TensorVector& tensors) {
  constexpr size_t kAxes = 4;
  const at::Tensor& first = tensors.front();
  at::DimVector order(first.dim());
  std::iota(order.begin(), order.end(), 0);
  std::ranges::stable_sort(order, {}, [&](int64_t axis) { return first.stride(axis); });
  at::DimVector sizes;  // From the innermost outwards, as are the axes that begin them.
  at::DimVector axes;
  for (const int64_t axis : order) {
    const auto continues = [&](const at::Tensor& tensor) {
      return tensor.stride(axis) == tensor.stride(axes.back()) * sizes.back();
    };
    if (first.size(axis) > 1 && !sizes.empty() && std::ranges::all_of(tensors, continues)) {
      sizes.back() *= first.size(axis);
    } else if (first.size(axis) > 1) {
      sizes.push_back(first.size(axis));
      axes.push_back(axis);
    }
  }
  if (sizes.size() > kAxes) {
    return {};
  }
  sizes.resize(kAxes, 1);
  std::ranges::reverse(sizes);
  TensorVector views;
  for (const at::Tensor& tensor : tensors) {
    at::DimVector strides(kAxes, 0);
    std::ranges::transform(axes, strides.rbegin(), [&](auto axis) { return tensor.stride(axis); });
    views.push_back(tensor_over(tensor.storage(), tensor.scalar_type(), sizes, strides,
                                tensor.storage_offset()));
  }
  return views;
}

c10::IValue or_none(const TensorVector& tensors, size_t index) {
  return index < tensors.size() ? c10::IValue(tensors[index]) : c10::IValue();
}

// Each tensor, and each number, may be rounded to the result's type, and so may their products.
Margin margin_for(const DeviceFormula& formula) {
  const auto dtype = formula.result.scalar_type();
  if (formula.curve != nullptr) {
    return formula.curve->margin(dtype, /*on_device=*/true);
  }
  const auto rounds = [](double factor) { return factor != 0 && std::abs(factor) != 1; };
  const double roundings = std::ranges::any_of(formula.factors, rounds) ? 3 : 1;
  const double of_float32 = formula.kind == DeviceFormula::Kind::copy ? 0 : 8;
  return {.relative = roundings * precision_of(dtype).roundoff +
                      of_float32 * precision_of(at::kFloat).roundoff,
          .floor = roundings * precision_of(dtype).tiny};
}

std::string name_of(const DeviceFormula& formula) {
  constexpr std::array kKinds{"affine", "affine", "product", "quotient"};
  constexpr std::array kShapes{"series", "series", "rectifier", "step"};
  return formula.curve != nullptr ? kShapes.at(static_cast<size_t>(formula.curve->shape()))
                                  : kKinds.at(static_cast<size_t>(formula.kind));
}

}  // namespace

bool fits_fused_kernels(const at::Tensor& tensor) {
  constexpr int64_t kMostValues = (int64_t{1} << 31) - (int64_t{1} << 24);  // A loop overshoots.
  return !tensor.defined() ||
         (is_readable(tensor) && !tensor.is_complex() && tensor.numel() <= kMostValues &&
          span_of(tensor).end - span_of(tensor).begin <= kMostValues * tensor.element_size());
}

bool is_fused_float(c10::ScalarType dtype) { return is_checkable(dtype) && dtype != at::kDouble; }

void FusedScreens::launch(std::string_view kernel, c10::Device device,
                          const torch::jit::Stack& arguments) const {
  TensorVector watched;  // Triton asks for their addresses.
  for (const c10::IValue& argument : arguments) {
    for_each_tensor(argument, [&](const at::Tensor& tensor) {
      watched.insert(watched.end(), is_address_watched(tensor) ? 1 : 0, tensor);
    });
  }
  const auto watch_again =
      c10::make_scope_exit([&] { std::ranges::for_each(watched, watch_address); });
  const c10::DeviceGuard on_its_device(device);
  if (const auto failure = attempt([&] { launch_(kernel, arguments); })) {
    throw LaunchFailure(c10::str(kernel, " failed: ", *failure));
  }
}

at::Tensor FusedScreens::new_tally(c10::Device device, int64_t sets) const {
  constexpr int64_t kAtOnce = 4096;
  const int64_t count = kSet * sets;
  const c10::Stream stream = current_stream(device);
  const std::scoped_lock lock(mutex_);
  at::Tensor& zeros = zeros_[stream];
  if (!zeros.defined() || zeros.numel() < count) {
    zeros = at::zeros({kAtOnce}, at::device(device).dtype(at::kLong));
  }
  at::Tensor tally = part_of(zeros, 0, count);
  zeros = part_of(zeros, count, zeros.numel() - count);
  return tally;
}

at::Tensor FusedScreens::encode_right(const at::Tensor& right, const at::Tensor& tally) const {
  at::Tensor encoded =
      at::empty({right.size(0), right.size(1), 3}, right.options().dtype(at::kFloat));
  launch("encode_rows", right.device(), {right, chirp_for(right), encoded, tally});
  return encoded;
}

TensorVector FusedScreens::encode_right(const at::Tensor& right) const {
  return can_encode(right) ? TensorVector{encode_right(right, new_tally(right.device()))}
                           : Screens::encode_right(right);
}

Screen FusedScreens::product(const DeviceProduct& product, const Tolerance& tolerance) const {
  if (!can_encode(product.right)) {
    return Screens::product(product, tolerance);
  }
  TensorVector tensors{product.left, product.right, product.result};
  if (product.addend.defined()) {
    tensors.push_back(product.addend.expand_as(product.result));
  }
  const at::Tensor addend = tensors.size() > 3 ? tensors[3] : at::Tensor();
  const ParityLimit limit(tolerance, product.left, product.right, product.alpha);
  const std::vector numbers{product.alpha, product.beta, limit.per_result, limit.per_operands,
                            limit.floor};
  const auto measure = [this, numbers, kept = product.encoded](const TensorVector& given) {
    const at::Tensor& result = given[2];
    const at::Tensor tally = new_tally(result.device());
    const at::Tensor of_right = new_tally(result.device());
    const at::Tensor syndromes =
        at::empty({1, result.size(0) * result.size(1)}, result.options().dtype(at::kFloat));
    const at::Tensor limits = at::empty_like(syndromes);
    launch("screen_product", result.device(),
           {given[0], result, or_none(given, 3),
            kept.empty() ? encode_right(given[1], of_right) : kept[0], chirp_for(result), numbers,
            syndromes, limits, tally});
    return TensorVector{syndromes, limits, tally, of_right};
  };
  Screen screen = launched(std::move(tensors), measure, [](const TensorVector& measured) {
    return Residual{measured[0], measured[1]};
  });
  const at::Tensor& tally = screen.measured[2];
  note_sums(screen, product.left, sums_in(tally, of_first));
  note_sums(screen, product.result, sums_in(tally, of_result));
  note_sums(screen, addend, sums_in(tally, of_second));
  if (product.encoded.empty()) {
    note_sums(screen, product.right, sums_in(screen.measured[3], of_first));
  }
  return screen;
}

// One launch of the elementwise kernel. Integers are compared bit for bit.
struct FusedScreens::Pointwise {
  TensorVector tensors;  // The result, x and any y.
  std::string formula = "affine";
  std::vector<double> factors = {1, 0, 0};
  std::vector<double> margin = {0, 0, 0, 0, 0};
  const Curve* curve = nullptr;  // If it has a table.
  int64_t first_position = 0;    // Of the result, in the tensor that it is a slice of.
};

std::vector<Screen> FusedScreens::screen_of(const Pointwise& work) const {
  TensorVector expanded;
  for (const at::Tensor& tensor : work.tensors) {
    expanded.push_back(tensor.expand_as(work.tensors[0]));
  }
  TensorVector views = with_four_axes(expanded);
  if (views.empty()) {
    return {};
  }
  Pointwise settings = work;
  settings.tensors.clear();
  const auto measure = [this, settings](const TensorVector& given) {
    const auto options = given[0].options().dtype(at::kFloat);
    const c10::IValue terms = settings.curve ? terms_on(options, *settings.curve) : c10::IValue();
    const at::Tensor tally = new_tally(options.device());
    launch("screen_elementwise", options.device(),
           {settings.formula, given[1], or_none(given, 2), given[0], settings.first_position, terms,
            settings.factors, settings.margin, tally});
    return TensorVector{tally};
  };
  Screen screen = launched(std::move(views), measure, [](const TensorVector& tally) {
    return Residual{part_of(tally[0], 0, 1), part_of(tally[0], 1, 1), /*is_exact=*/true};
  });
  constexpr std::array kSets{of_result, of_first, of_second};
  for (size_t i = 0; i < expanded.size(); ++i) {
    if (i > 0 || work.first_position == 0) {
      note_sums(screen, expanded[i], sums_in(screen.measured[0], kSets.at(i)));
    }
  }
  return {screen};
}

std::vector<Screen> FusedScreens::elementwise(const DeviceFormula& formula) const {
  const auto dtype = formula.result.scalar_type();
  if (formula.kind == DeviceFormula::Kind::copy && formula.x.scalar_type() == dtype) {
    return screen_of({{as_integers(formula.result), as_integers(formula.x)}});
  }
  const Margin margin = margin_for(formula);
  Pointwise work{.tensors = {formula.result, formula.x},
                 .formula = name_of(formula),
                 .factors = {formula.factors.begin(), formula.factors.end()},
                 .margin = {margin.relative, margin.per_input, margin.absolute, margin.floor,
                            precision_of(dtype).largest}};
  work.tensors.insert(work.tensors.end(), formula.y.defined() ? 1 : 0, formula.y);
  if (!std::ranges::all_of(work.tensors, is_fused_float, &at::Tensor::scalar_type)) {
    return Screens::elementwise(formula);
  }
  if (work.formula == "series") {
    work.curve = formula.curve;
    work.factors = {kSegmentsPerUnit, work.curve->shape() == Shape::table ? 1.0 * kTableReach : 0,
                    0};
  }
  return screen_of(work);
}

std::vector<Screen> FusedScreens::concatenation(const TensorVector& sources, int64_t axis,
                                                const at::Tensor& result) const {
  constexpr size_t kMostLaunches = 4;
  if (sources.size() > kMostLaunches || !result.is_non_overlapping_and_dense()) {
    return {};
  }
  std::vector<Screen> screens;
  at::Tensor sums;
  for (int64_t start = 0; const at::Tensor& source : sources) {
    const auto one =
        screen_of({.tensors = {as_integers(result.narrow(axis, start, source.size(axis))),
                               as_integers(source)},
                   .first_position = start * result.stride(axis)});
    if (one.empty()) {
      return {};
    }
    screens.push_back(one[0]);
    const at::Tensor of_slice = sums_in(one[0].measured[0], of_result);
    sums = sums.defined() ? sums + of_slice : of_slice;
    start += source.size(axis);
  }
  note_sums(screens.back(), result, sums);
  return screens;
}

Screen FusedScreens::agreement(const at::Tensor& first, const at::Tensor& second) const {
  const auto screens = screen_of({{as_integers(first), as_integers(second)}});
  return screens.empty() ? Screens::agreement(first, second) : screens[0];
}

TensorVector FusedScreens::value_sums(const TensorVector& tensors) const {
  // Triton compiles a kernel for each pattern of aligned addresses and lengths in a list.
  std::map<std::pair<int64_t, size_t>, std::vector<size_t>> lists;
  for (size_t i = 0; i < tensors.size(); ++i) {
    const bool is_regular = span_of(tensors[i]).begin % 16 == 0 && tensors[i].numel() % 16 == 0;
    lists[{tensors[i].element_size(), is_regular ? 0 : i + 1}].push_back(i);
  }
  TensorVector all(tensors.size());
  for (const auto& [kind, numbers] : lists) {
    for (size_t first = 0; first < numbers.size(); first += kMostListed) {
      const auto count = std::min<int64_t>(kMostListed, std::ssize(numbers) - first);
      const at::Tensor tally = new_tally(tensors[0].device(), count);
      TensorVector vectors;
      for (const size_t number : std::span(numbers).subspan(first, count)) {
        all[number] = sums_in(tally, std::ssize(vectors));
        vectors.push_back(as_integers(stretch_of(tensors[number])));
      }
      launch("take_checksums", tally.device(), {vectors, tally});
    }
  }
  return all;
}

at::Tensor FusedScreens::value_sums_of_slice(const at::Tensor& slice, int64_t position) const {
  const at::Tensor bits = as_integers(slice);
  const auto with_itself = screen_of({.tensors = {bits, bits}, .first_position = position});
  return with_itself.empty() ? at::Tensor() : sums_in(with_itself[0].measured[0], of_result);
}

}  // namespace checknn::detail
