// Sums and means along some dimensions, or all.

#include <ATen/ATen.h>
#include <ATen/WrapDimUtils.h>

#include <numeric>

#include "checknn/rules/recompute.h"

namespace checknn::detail::rules {

CheckMethod sum(Call& call) {
  const at::Tensor x = call.tensor("self");
  if (!gives_floats(call) || x.numel() == 0) {
    return rerun(call);
  }
  at::DimVector axes;
  if (const c10::IValue& given = call.argument("dim"); given.isIntList() && x.dim() > 0) {
    axes = given.toDimVector();
    at::maybe_wrap_dims(axes, x.dim());
  }
  if (axes.empty()) {
    axes.resize(x.dim());
    std::iota(axes.begin(), axes.end(), 0);
  }
  // The terms are converted to the result's type first, where they may overflow.
  const at::Tensor& result = call.results()[0];
  if (x.scalar_type() != result.scalar_type() && x.element_size() >= result.element_size()) {
    return rerun(call);
  }
  const bool is_mean = call.op.family == "mean";
  const double divisor = is_mean ? static_cast<double>(x.numel()) / static_cast<double>(result.numel()) : 1;
  return recompute(call, is_mean ? Rounding::on_the_way : Rounding::even_its_sums, [&](const Working& working) {
    return Formulas{formula([=](auto total) { return total / divisor; }, working.sum(just(x), axes))};
  });
}

}  // namespace checknn::detail::rules
