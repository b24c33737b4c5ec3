#include "checknn/kernels/curve.h"

#include <ATen/ATen.h>

#include <array>
#include <atomic>
#include <cmath>
#include <numbers>

#include "checknn/kernels/matrices.h"
#include "checknn/kernels/precision.h"
#include "checknn/kernels/reference.h"

namespace checknn::detail {
namespace {

// The cubics' own error: their first omitted term, (1/64)⁴·f⁗/24, as a share of f near zero.
constexpr double kSeriesError = 3e-7;
// Vector maths libraries promise a few roundings; formulas such as GELU's chain several calls.
constexpr double kRoundings = 32;

// Aᵢ = f⁽ⁱ⁾(centre)/i!, by five-point differences, so that a new function needs no derivatives.
std::array<double, kTerms> taylor_terms(Curve::Function f, double centre) {
  constexpr double h = 1.0 / 256;
  const double value = f(centre);
  const double odd1 = f(centre + h) - f(centre - h);
  const double odd2 = f(centre + 2 * h) - f(centre - 2 * h);
  const double even1 = f(centre + h) + f(centre - h) - 2 * value;
  const double even2 = f(centre + 2 * h) + f(centre - 2 * h) - 2 * value;
  return {value, (8 * odd1 - odd2) / (12 * h), (16 * even1 - even2) / (24 * h * h),
          (odd2 - 2 * odd1) / (12 * h * h * h)};
}

// Beyond the table only the line remains. Its slope is 0 or 1 for every activation, and rounding
// it keeps a large x from magnifying the tail's last traces.
std::array<double, kTerms> asymptote(Curve::Function f, double edge) {
  return {f(edge), std::round((f(2 * edge) - f(edge)) / edge), 0, 0};
}

// The polynomial that meets f at the centre, and at Chebyshev's nodes within half a width of it.
std::array<double, ShortTable::kPowers> interpolate(Curve::Function f, double centre,
                                                    double width) {
  constexpr int kCount = ShortTable::kPowers;
  std::array<double, kCount> nodes{};
  std::array<double, kCount> differences{f(centre)};
  for (int i = 1; i < kCount; ++i) {  // Shifted a little, so that none is the centre again.
    nodes.at(i) = width / 2 * std::cos(std::numbers::pi * (i - 0.45) / (kCount - 1));
    differences.at(i) = f(centre + nodes.at(i));
  }
  for (int order = 1; order < kCount; ++order) {
    for (int i = kCount - 1; i >= order; --i) {
      differences.at(i) =
          (differences.at(i) - differences.at(i - 1)) / (nodes.at(i) - nodes.at(i - order));
    }
  }
  for (int node = kCount - 2; node >= 0; --node) {  // From Newton's form to powers.
    for (int i = node; i < kCount - 1; ++i) {
      differences.at(i) -= nodes.at(node) * differences.at(i + 1);
    }
  }
  return differences;
}

// Its segments are the narrowest that reach to where the function has become its asymptotes.
ShortTable short_table_of(Curve::Function f, double per_input) {
  const auto line = [f](double x) {
    const double edge = std::copysign(kTableReach, x);
    const auto terms = asymptote(f, edge);
    return std::array<double, ShortTable::kPowers>{terms[0] + terms[1] * (x - edge), terms[1]};
  };
  const auto is_straight = [&](double x) {
    return std::abs(f(x) - line(x)[0]) <= kSeriesError / 3 * (1 + per_input * std::abs(x));
  };
  ShortTable table{.terms = {}, .width = 0.25};
  constexpr double kInnerEdge = ShortTable::kLast - 0.5;
  while (!is_straight(kInnerEdge * table.width) || !is_straight(-kInnerEdge * table.width)) {
    table.width += 1.0F / 16;
  }
  for (int segment = -ShortTable::kLast; segment <= ShortTable::kLast; ++segment) {
    const double centre = segment * double{table.width};
    const auto terms =
        std::abs(segment) == ShortTable::kLast ? line(centre) : interpolate(f, centre, table.width);
    for (int power = 0; power < ShortTable::kPowers; ++power) {
      table.terms[power][(segment + ShortTable::kSegments) % ShortTable::kSegments] =
          static_cast<float>(terms.at(power));
    }
  }
  return table;
}

// `tensor`, laid out in memory as `model` is.
at::Tensor aligned_with(const at::Tensor& model, const at::Tensor& tensor) {
  if (!tensor.defined() || tensor.strides() == model.strides()) {
    return tensor;
  }
  return at::empty_like(model).copy_(tensor);
}

}  // namespace

Curve::Curve(Function function, Scale scale, Shape shape)
    : function_(function), scale_(scale), shape_(shape) {
  constexpr int kLast = kTableReach * kSegmentsPerUnit;
  for (int segment = -kLast; segment <= kLast && shape == Shape::table; ++segment) {
    const double centre = static_cast<double>(segment) / kSegmentsPerUnit;
    const auto terms =
        std::abs(segment) == kLast ? asymptote(function, centre) : taylor_terms(function, centre);
    table_.insert(table_.end(), terms.begin(), terms.end());
  }
  if (shape == Shape::table) {
    short_table_ = short_table_of(function, scale.per_input);
  } else if (shape == Shape::cubic) {
    std::ranges::copy(taylor_terms(function, 0), std::back_inserter(table_));
  }
  narrow_table_.assign(table_.begin(), table_.end());
}

Margin Curve::margin(c10::ScalarType dtype, bool on_device) const {
  const Precision stored = precision_of(dtype);
  if (table_.empty()) {  // There is nothing to round.
    return {.floor = stored.tiny};
  }
  const double error = kRoundings * precision_of(accumulator_of(dtype)).roundoff + kSeriesError;
  const double relative = error + 4 * stored.roundoff;
  const double on_the_way = scale_.rounds_on_the_way || on_device ? relative : error;
  return {.relative = relative,
          .per_input = on_the_way * scale_.per_input,
          .absolute = on_the_way * scale_.absolute,
          .floor = 4 * stored.tiny};
}

at::Tensor Curve::exact(const at::Tensor& x) const { return map_values(function_, x); }

at::Tensor Curve::series(const at::Tensor& x, const at::Tensor& terms) const {
  if (shape_ == Shape::rectifier || shape_ == Shape::step) {
    return shape_ == Shape::step ? x.gt(0).to(x.scalar_type()) : x * x.gt(0);
  }
  if (shape_ == Shape::cubic) {
    return (x * table_[3]).add_(table_[2]).mul_(x).add_(table_[1]).mul_(x).add_(table_[0]);
  }
  return reference::evaluate(terms.defined() ? terms : table(x.scalar_type()), x);
}

at::Tensor Curve::table(c10::ScalarType dtype) const {
  return dtype == at::kDouble ? at::tensor(table_, dtype) : at::tensor(narrow_table_, dtype);
}

unsigned Curve::compare(const at::Tensor& x, const at::Tensor& factor,
                        const at::Tensor& result) const {
  const at::Tensor results = result.is_non_overlapping_and_dense() ? result : result.contiguous();
  const at::Tensor inputs = aligned_with(results, x);
  const at::Tensor factors = aligned_with(results, factor);
  const auto dtype = result.scalar_type();
  const void* table =
      dtype == at::kDouble ? static_cast<const void*>(table_.data()) : narrow_table_.data();
  const Margin allowed = margin(dtype);
  const Hashers& hashers = Hashers::current();
  std::atomic<unsigned> flags = 0;
  const int64_t size = results.element_size();
  const int64_t stretch = kPagesAtOnce * kPageBytes / size;
  share_out(0, results.numel(), kGrain / 4, [&](int64_t begin, int64_t end) {
    for (int64_t first = begin; first < end; first += stretch) {
      const auto start = [&](const at::Tensor& tensor) {
        return static_cast<const std::byte*>(tensor.const_data_ptr()) + first * size;
      };
      const int64_t count = std::min(stretch, end - first);
      flags |= simd().compare({start(inputs), factors.defined() ? start(factors) : nullptr,
                               start(results), dtype, count},
                              shape_, {table, &short_table_}, allowed);
      for (const at::Tensor* read : {&inputs, &factors, &results}) {
        hashers.show(read->defined() ? start(*read) : nullptr, read->defined() ? count * size : 0);
      }
    }
  });
  return flags;
}

at::Tensor map_values(Curve::Function function, const at::Tensor& x) {
  const at::Tensor values = x.clone(at::MemoryFormat::Contiguous);
  auto* data = values.mutable_data_ptr<double>();
  share_out(0, values.numel(), kGrain / 16, [&](int64_t begin, int64_t end) {
    std::transform(data + begin, data + end, data + begin, function);
  });
  return values;
}

}  // namespace checknn::detail
