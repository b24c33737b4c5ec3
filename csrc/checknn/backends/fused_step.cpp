// The fused screens for an optimizer's step.

#include <ATen/ATen.h>

#include "checknn/backends/arithmetic.h"
#include "checknn/backends/choice.h"
#include "checknn/backends/fused_screens.h"

namespace checknn::detail {
namespace {

// Some of a group's tensors, which one vector holds.
struct Run {
  size_t first;
  size_t end;
  bool is_in_place;
};

// A large tensor is read where it lies, if it fills whole rows of words. The others are copied
// together.
std::vector<Run> runs_of(const TensorVector& x, const TensorVector& y) {
  const auto can_stay = [](const at::Tensor& tensor) {
    return std::cmp_greater(tensor.nbytes(), most_copied_bytes()) &&
           tensor.nbytes() % WordSums::kRowBytes == 0 && span_of(tensor).begin % 16 == 0;
  };
  std::vector<Run> runs;
  for (size_t i = 0; i < x.size(); ++i) {
    const bool stays = can_stay(x[i]) && (y.empty() || can_stay(y[i]));
    if (stays || runs.empty() || runs.back().is_in_place) {
      runs.push_back({i, i, stays});
    }
    ++runs.back().end;
  }
  return runs;
}

TensorVector vectors_of(const TensorVector& tensors, std::span<const Run> runs) {
  TensorVector vectors;
  for (const Run& run : tensors.empty() ? runs.first(0) : runs) {
    vectors.push_back(
        end_to_end(c10::ArrayRef(tensors).slice(run.first, run.end - run.first).vec()).flatten());
  }
  return vectors;
}

}  // namespace

std::vector<EncodedGroup> FusedScreens::encode_groups(const TensorVector& x, const TensorVector& y,
                                                      const std::optional<Formula>& formula) const {
  if (!is_fused_float(x[0].scalar_type())) {
    return Screens::encode_groups(x, y, formula);
  }
  const std::vector<Run> runs = runs_of(x, y);
  std::vector<int64_t> first_rows{0};  // Of each tensor, and then their number.
  for (const at::Tensor& tensor : x) {
    first_rows.push_back(first_rows.back() + divide_up(tensor.numel(), kFlatWidth));
  }
  const auto floats = x[0].options().dtype(at::kFloat);
  const int64_t parities = flat_code().parities();
  const at::Tensor code =
      constant_on(floats, "flat code by rows", [] { return flat_code().matrix(kFlatWidth); });
  // Of x, of the formula and of y. Each has its parities and then its norms.
  const at::Tensor encodings =
      at::empty({y.empty() ? (formula ? 2 : 1) : 3, parities + 1, first_rows.back()}, floats);
  const at::Tensor row_sums = at::empty({2, first_rows.back()}, floats.dtype(at::kInt));
  const at::Tensor column_sums =
      at::zeros({std::ssize(runs), 2, WordSums::kRowWords}, row_sums.options());
  const bool divides = formula && formula->kind == Formula::Kind::quotient;
  const std::vector factors{formula ? formula->a : 0, formula ? formula->b : 0};
  for (int64_t first = 0; first < std::ssize(runs); first += kMostListed) {
    const auto some =
        std::span(runs).subspan(first, std::min(kMostListed, std::ssize(runs) - first));
    launch("encode_blocks", floats.device(),
           {vectors_of(x, some), vectors_of(y, some), first_rows[some[0].first] * kFlatWidth, code,
            divides ? "quotient" : (formula ? "square" : ""), factors, encodings, row_sums,
            column_sums[first]});
  }

  const auto encoding = [&](int64_t index) {
    const at::Tensor own = encodings.narrow(0, index, 1);
    return std::make_shared<Encoding>(flat_code(), kFlatWidth, own.narrow(1, 0, parities),
                                      own.narrow(1, parities, 1));
  };
  std::vector<EncodedGroup> groups;
  for (int64_t side = 0; side < (y.empty() ? 1 : 2); ++side) {
    EncodedGroup& group = groups.emplace_back(
        Coded{.tensor = x[0].new_empty({0}), .encoding = encoding(2 * side), .is_copy = true});
    group.sums.resize(x.size());
    for (int64_t i = 0; i < std::ssize(runs); ++i) {
      if (const size_t number = runs[i].first; runs[i].is_in_place) {
        const auto rows = static_cast<int64_t>(x[number].nbytes()) / WordSums::kRowBytes;
        group.sums[number] = std::make_shared<WordSums>(
            row_sums[side].narrow(0, first_rows[number], rows), column_sums[i][side]);
      }
    }
  }
  groups[0].coded.of_formula = formula ? encoding(1) : nullptr;
  return groups;
}

at::Tensor FusedScreens::ratios(const PredictedParities::Combination& combination) const {
  auto [parities, norms, weights, errors, floor] = combination;
  if (!is_fused_float(norms[0].scalar_type())) {
    return Screens::ratios(combination);
  }
  for (at::Tensor& each : parities) {
    each = each.contiguous();
  }
  at::Tensor all = at::empty(norms[0].sizes(), norms[0].options());
  launch("compare_blocks", all.device(), {parities, norms, weights, errors, floor, all});
  return all;
}

}  // namespace checknn::detail
