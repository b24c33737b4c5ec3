#include "checknn/kernels/reference.h"

#include <ATen/ATen.h>

#include "checknn/kernels/precision.h"

namespace checknn::detail::reference {

at::Tensor parities(const at::Tensor& x, const Code& code) {
  const int64_t blocks = code.data_blocks(x.size(1));
  const auto data = at::constant_pad_nd(x.to(at::kDouble), {0, blocks * code.data() - x.size(1)})
                        .unflatten(1, {blocks, code.data()});
  const auto taps = code.matrix(code.data()).split(code.parities());
  auto sums = data.new_zeros({x.size(0), code.parity_blocks(x.size(1)), code.parities()});
  for (int64_t tap = 0; tap <= code.memory() && blocks > 0; ++tap) {
    sums.narrow(1, tap, blocks).add_(data.matmul(taps[tap].t()));
  }
  return sums.flatten(1);
}

at::Tensor combine(const Formula& formula, const at::Tensor& x, const at::Tensor& y) {
  const auto first = x.to(accumulator_of(x.scalar_type()));
  if (formula.kind == Formula::Kind::quotient) {
    return first / y.to(first.scalar_type()).sqrt().mul_(formula.a).add_(formula.b);
  }
  return formula.a == 0 ? first.square() : first.add(y, formula.a).square_();
}

at::Tensor evaluate(const at::Tensor& table, const at::Tensor& x) {
  const auto segment = (x.clamp(-kTableReach, kTableReach) * kSegmentsPerUnit).round();
  const auto h = x.sub(segment, 1.0 / kSegmentsPerUnit);
  const auto terms =
      table.view({-1, kTerms}).index({segment.to(at::kLong).add_(kTableReach * kSegmentsPerUnit)});
  at::Tensor sum = terms.select(-1, kTerms - 1);
  for (int64_t power = kTerms - 2; power >= 0; --power) {
    sum = terms.select(-1, power).addcmul(sum, h);
  }
  return sum;
}

}  // namespace checknn::detail::reference
