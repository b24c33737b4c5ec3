#include "checknn/backends/screens.h"

#include <ATen/ATen.h>
#include <fmt/format.h>

#include "checknn/backends/arithmetic.h"
#include "checknn/backends/flat_buffer.h"
#include "checknn/kernels/precision.h"
#include "checknn/kernels/reference.h"
#include "checknn/tensors/identity.h"

namespace checknn::detail {
namespace {

// Where the bits of two tensors differ, by the widest words that their layout allows.
at::Tensor bits_differ(const at::Tensor& a, const at::Tensor& b) {
  const auto is_in_words = [&](const at::Tensor& tensor) {
    return tensor.is_non_overlapping_and_dense() && tensor.strides() == a.strides() &&
           span_of(tensor).begin % 8 == 0 && span_of(tensor).end % 8 == 0;
  };
  if (is_in_words(a) && is_in_words(b)) {
    return values_of(a, at::kLong).ne(values_of(b, at::kLong)).unsqueeze(0);
  }
  const auto words = [](const at::Tensor& tensor) {
    return as_integers(tensor.is_complex() ? at::view_as_real(tensor) : tensor);
  };
  return words(a).ne(words(b));
}

// Reduces all but the first dimension.
template <class Reduce>
at::Tensor for_each_call(const at::Tensor& tensor, const Reduce& reduce) {
  at::DimVector axes(tensor.dim());
  std::iota(axes.begin(), axes.end(), 1);
  return reduce(tensor.unsqueeze(-1), at::IntArrayRef(axes));
}

Screen series_screen(const Curve& curve, const at::Tensor& x, const at::Tensor& factor,
                     const at::Tensor& result) {
  const auto residual = [&curve, margin = curve.margin(x.scalar_type(), !x.is_cpu())](
                            const TensorVector& given) {
    const auto wide = [&](size_t i) { return given[i].to(accumulator_of(given[i].scalar_type())); };
    const at::Tensor input = wide(0);
    at::Tensor expected = curve.series(input.nan_to_num(0, 0, 0), terms_on(input.options(), curve));
    at::Tensor allowed = input.abs().mul_(margin.per_input).add_(margin.absolute);
    if (given.size() > 2) {
      const at::Tensor scale = wide(2);
      expected.mul_(scale);
      allowed.mul_(scale.abs());
    }
    allowed.add_(expected.abs(), margin.relative).add_(margin.floor);
    return Residual{(wide(1) - expected).abs_().contiguous(), allowed.contiguous()};
  };
  return {.kind = fmt::format("series {}", fmt::ptr(&curve)),
          .tensors = factor.defined() ? TensorVector{x, result, factor} : TensorVector{x, result},
          .measure = std::identity(),
          .residual = residual};
}

}  // namespace

const Screens& aten_screens() {
  static const auto& screens = *new Screens;
  return screens;
}

at::Tensor terms_on(const at::TensorOptions& options, const Curve& curve) {
  return constant_on(options, c10::str("curve ", &curve), [&] { return curve.table(at::kDouble); });
}

// For a large tensor, a series' dozen passes cost far more than a second run.
std::vector<Screen> Screens::elementwise(const DeviceFormula& formula) const {
  const int64_t tensors = formula.y.defined() ? 3 : 2;
  if (formula.curve == nullptr || tensors * formula.x.nbytes() > kSmallBytes) {
    return {};
  }
  return {series_screen(*formula.curve, formula.x, formula.y, formula.result)};
}

std::vector<Screen> Screens::concatenation(const TensorVector& /*sources*/, int64_t /*axis*/,
                                           const at::Tensor& /*result*/) const {
  return {};
}

TensorVector Screens::value_sums(const TensorVector& /*tensors*/) const { return {}; }

at::Tensor Screens::value_sums_of_slice(const at::Tensor& /*slice*/, int64_t /*position*/) const {
  return {};
}

Screen closeness_screen(const at::Tensor& first, const at::Tensor& second) {
  const auto measure = [](const TensorVector& runs) {
    const auto peak = [](const at::Tensor& t, auto axes) {
      return at::linalg_vector_norm(t, kInfinity, axes, /*keepdim=*/false,
                                    accumulator_of(t.scalar_type()));
    };
    return TensorVector{for_each_call(runs[0] - runs[1], peak), for_each_call(runs[1], peak)};
  };
  const auto residual = [precision = precision_of(first.scalar_type())](const TensorVector& peaks) {
    return Residual{peaks[0], at::rsub(peaks[1], precision.tiny, -std::sqrt(precision.roundoff))};
  };
  return {c10::str("close ", first.scalar_type()), {first, second}, measure, residual};
}

Screen Screens::agreement(const at::Tensor& first, const at::Tensor& second) const {
  Screen screen{.tensors = {first, second}, .measure = std::identity()};
  screen.residual = [](const TensorVector& pair) {
    return Residual{pair[0], pair[1], /*is_exact=*/true};
  };
  if (2 * first.nbytes() > kSmallBytes || first.strides() != second.strides() ||
      !first.is_non_overlapping_and_dense()) {
    screen.measure = [](const TensorVector& runs) {
      const at::Tensor differ =
          for_each_call(bits_differ(runs[0], runs[1]),
                        [](const at::Tensor& t, auto axes) { return t.any(axes); });
      return TensorVector{differ,
                          constant_on(differ.options(), "no", [] { return at::zeros({1}); })};
    };
    screen.measures_stacks = false;
  }
  return screen;
}

const Code& flat_code() {
  static const Code code = Code::dft(kFlatWidth, /*parities=*/4, /*memory=*/0);
  return code;
}

at::Tensor end_to_end(TensorVector tensors) {
  for (at::Tensor& tensor : tensors) {
    tensor = values_of(tensor, tensor.scalar_type());
  }
  return flat_buffer_of(tensors, kFlatWidth);
}

Encoding encode_flat(const at::Tensor& rows) {
  const at::Tensor batch = rows.unsqueeze(0);
  const auto dtype = accumulator_of(rows.scalar_type());
  const at::Tensor gamma = constant_on(rows.options().dtype(dtype), "flat code",
                                       [] { return flat_code().matrix(kFlatWidth).t(); });
  const at::Tensor magnitudes = at::linalg_vector_norm(batch, 1, -1, /*keepdim=*/true, dtype);
  return {flat_code(), kFlatWidth, times(batch, gamma).mT(),
          magnitudes.mT() / std::sqrt(kFlatWidth)};
}

std::vector<EncodedGroup> Screens::encode_groups(const TensorVector& x, const TensorVector& y,
                                                 const std::optional<Formula>& formula) const {
  std::vector<EncodedGroup> groups;
  for (const TensorVector* tensors : {&x, &y}) {
    if (!tensors->empty()) {
      const at::Tensor flat = end_to_end(*tensors);
      EncodedGroup& group =
          groups.emplace_back(Coded{.tensor = flat,
                                    .encoding = std::make_shared<Encoding>(encode_flat(flat)),
                                    .is_copy = true});
      group.sums.resize(tensors->size());
    }
  }
  if (Coded& first = groups.front().coded; formula) {
    first.of_formula = std::make_shared<Encoding>(
        encode_flat(reference::combine(*formula, first.tensor, groups.back().coded.tensor)));
  }
  return groups;
}

at::Tensor Screens::ratios(const PredictedParities::Combination& combination) const {
  const auto& [parities, norms, weights, errors, floor] = combination;
  at::Tensor syndromes = parities[0];
  const at::Tensor thresholds = at::full_like(norms[0], floor);
  for (size_t i = 1; i < parities.size(); ++i) {
    syndromes = syndromes.add(parities[i], weights[i]);
    thresholds.add_(norms[i], errors[i]);
  }
  return at::linalg_vector_norm(syndromes, 1, 1, /*keepdim=*/true).div_(thresholds);
}

}  // namespace checknn::detail
