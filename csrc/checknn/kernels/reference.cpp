#include "checknn/kernels/reference.h"

#include <ATen/ATen.h>

#include "checknn/kernels/precision.h"

namespace checknn::detail::reference {
namespace {

// From samples × groups × rows × values.
at::Tensor per_matrix(const at::Tensor& values) {
  return values.flatten(0, 1).transpose(1, 2).cpu().contiguous();
}

}  // namespace

void Projection::copy_to(int64_t item, const Sums& sums) const {
  const auto copy = [item](const at::Tensor& from, double* to) {
    const int64_t count = from.size(1) * from.size(2);
    std::copy_n(from.const_data_ptr<double>() + item * count, count, to);
  };
  copy(products, sums.products);
  copy(squares, sums.squares);
}

Projection project(const at::Tensor& x, const at::Tensor& factors) {
  const auto wide = x.to(at::kDouble);
  return {per_matrix(wide.matmul(factors.to(wide.options()).transpose(1, 2))),
          per_matrix(wide.square().sum(-1, /*keepdim=*/true))};
}

Projection parities(const at::Tensor& x, const Code& code) {
  const int64_t blocks = code.data_blocks(x.size(3));
  const auto data = at::constant_pad_nd(x.to(at::kDouble), {0, blocks * code.data() - x.size(3)})
                        .unflatten(3, {blocks, code.data()});
  const auto taps = code.matrix(code.data()).to(x.device()).split(code.parities());
  auto sums = data.new_zeros(
      {x.size(0), x.size(1), x.size(2), code.parity_blocks(x.size(3)), code.parities()});
  for (int64_t tap = 0; tap <= code.memory() && blocks > 0; ++tap) {
    sums.narrow(3, tap, blocks).add_(data.matmul(taps[tap].t()));
  }
  return {per_matrix(sums.flatten(3)), per_matrix(data.square().sum(-1))};
}

Encoding encode(const Matrices& matrices, const Code& code) {
  const Projection projection = parities(matrices.tensor(), code);
  Encoding encoding(matrices, code);
  encoding.parity.copy_(projection.products);
  encoding.norms.copy_(projection.squares.sqrt());
  encoding.total_up();
  return encoding;
}

at::Tensor combine(const Formula& formula, const at::Tensor& x, const at::Tensor& y) {
  const auto first = x.to(accumulator_of(x.scalar_type()));
  const auto second = y.to(first.scalar_type());
  return formula.kind == Formula::Kind::quotient ? first / (second.sqrt() * formula.a + formula.b)
                                                 : (first + second * formula.a).square();
}

at::Tensor evaluate(const at::Tensor& table, const at::Tensor& x) {
  const auto segment = (x.clamp(-kTableReach, kTableReach) * kSegmentsPerUnit).round();
  const auto h = x - segment / kSegmentsPerUnit;
  const auto terms = table.to(x.device())
                         .view({-1, kTerms})
                         .index({segment.to(at::kLong) + kTableReach * kSegmentsPerUnit});
  at::Tensor sum = terms.select(-1, kTerms - 1);
  for (int64_t power = kTerms - 2; power >= 0; --power) {
    sum = sum * h + terms.select(-1, power);
  }
  return sum;
}

}  // namespace checknn::detail::reference
