// ATen's screens for products and convolutions.

#include <ATen/ATen.h>
#include <fmt/format.h>

#include <bit>

#include "checknn/backends/arithmetic.h"
#include "checknn/backends/screens.h"
#include "checknn/kernels/chirp.h"
#include "checknn/kernels/precision.h"

namespace checknn::detail {
namespace {

// The two parities of each row.
at::Tensor parities_of(const at::Tensor& rows) {
  const int64_t length = chirp_length_for(rows.size(-1));
  const at::Tensor code =
      constant_on(rows.options().dtype(quickest_factor_type(rows)), c10::str("chirp ", length),
                  [&] { return chirp_on_host(length); });
  return times(rows, code.narrow(0, 0, rows.size(-1)));
}

at::Tensor norms_of(const at::Tensor& tensor, at::IntArrayRef axes) {
  return at::linalg_vector_norm(tensor, 2, axes, /*keepdim=*/true,
                                accumulator_of(tensor.scalar_type()));
}

TensorVector parities_and_norm_of(const at::Tensor& right) {
  return {parities_of(right), norms_of(right, {-2, -1})};
}

// It takes the predicted and the observed parities, the norms of the rows of A, of all B and of the
// rows of C, and then the parities and the norms of any addend.
Screen parity_screen(TensorVector tensors, const Tolerance& tolerance, double alpha, double beta) {
  const ParityLimit limit(tolerance, tensors[0], tensors[1], alpha);
  const auto residual = [=](const TensorVector& measured) {
    at::Tensor difference = measured[1].sub(measured[0], alpha);
    // A wild result must not hide behind its own size.
    at::Tensor sizes =
        measured[4].nan_to_num(0, 0).addcmul_(measured[2], measured[3], limit.per_operands);
    if (measured.size() > 5) {
      difference.sub_(measured[5], beta);
      sizes.add_(measured[6], std::abs(beta));
    }
    return Residual{
        at::hypot(difference.narrow(-1, 0, 1), difference.narrow(-1, 1, 1)).contiguous(),
        at::rsub(sizes, limit.floor, -limit.per_result).contiguous()};
  };
  return {.kind = fmt::format("parity {} {} {} {} {}", limit.per_result, limit.per_operands,
                              limit.floor, alpha, beta),
          .tensors = std::move(tensors),
          .residual = residual};
}

// Samples × positions × channels.
at::Tensor by_position(const at::Tensor& image) { return image.flatten(2).mT(); }

// The parities across an image's channels, as an image of two.
at::Tensor encode_channels(const at::Tensor& image) {
  at::DimVector sizes(image.sizes());
  sizes[1] = 2;
  return parities_of(by_position(image)).mT().reshape(sizes);
}

TensorVector measure_convolution(const DeviceConvolution& call) {
  using Part = DeviceConvolution::Part;
  const auto wide = [](const at::Tensor& t) { return t.to(accumulator_of(t.scalar_type())); };
  const auto whole_norm = [](const at::Tensor& t) { return norms_of(t, {}).view({1, 1, 1}); };
  const std::vector<int64_t> none(call.stride.size(), 0);
  const auto gradients = [&](const at::Tensor& grad, const at::Tensor& input,
                             const at::Tensor& weight, bool of_input) {
    return at::convolution_backward(grad, input, weight, std::nullopt, call.stride, call.padding,
                                    call.dilation, /*transposed=*/false, none, /*groups=*/1,
                                    {of_input, !of_input, false});
  };
  const auto blank = [&](const at::Tensor& like, int64_t axis) {
    at::DimVector sizes(like.sizes());
    sizes[axis] = 2;
    return at::empty(sizes, like.options().dtype(accumulator_of(like.scalar_type())));
  };
  // No patch of a sample is longer than this.
  const int64_t taps = c10::multiply_integers(call.weight.sizes().slice(2));
  const auto longest_patch = [&](const at::Tensor& image) {
    return norms_of(by_position(image), -1).amax(1, /*keepdim=*/true).mul_(std::sqrt(taps));
  };

  if (call.part == Part::output || call.part == Part::input_gradient) {
    const at::Tensor rows = by_position(call.result);
    const bool is_output = call.part == Part::output;
    const at::Tensor predicted =
        is_output ? at::convolution(wide(call.input),
                                    encode_channels(call.weight.transpose(0, 1)).transpose(0, 1),
                                    std::nullopt, call.stride, call.padding, call.dilation,
                                    /*transposed=*/false, none, /*groups=*/1)
                  : std::get<0>(gradients(wide(call.other), blank(call.input, 1),
                                          encode_channels(call.weight), /*of_input=*/true));
    TensorVector measured{by_position(predicted), parities_of(rows),
                          longest_patch(is_output ? call.input : call.other),
                          whole_norm(call.weight), norms_of(rows, -1)};
    if (is_output && call.other.defined()) {
      const at::Tensor bias = call.other.view({1, 1, -1});
      measured.insert(measured.end(), {parities_of(bias), norms_of(bias, -1)});
    }
    return measured;
  }

  // Input channels × taps × output channels.
  const at::Tensor encoded = encode_channels(call.other);
  if (call.part == Part::bias_gradient) {
    const at::Tensor row = call.result.view({1, 1, -1});
    return {by_position(encoded).sum({0, 1}, /*keepdim=*/true), parities_of(row),
            at::full({1, 1, 1}, std::sqrt(encoded.numel() / 2), encoded.options()),
            whole_norm(call.other), norms_of(row, -1)};
  }
  const auto by_tap = [](const at::Tensor& weight) { return weight.flatten(2).permute({1, 2, 0}); };
  const at::Tensor rows = by_tap(call.result);
  return {by_tap(std::get<1>(
              gradients(encoded, wide(call.input), blank(call.weight, 0), /*of_input=*/false))),
          parities_of(rows), norms_of(call.input.flatten(2), {0, 2}).view({-1, 1, 1}),
          whole_norm(call.other), norms_of(rows, -1)};
}

}  // namespace

int64_t chirp_length_for(int64_t columns) {
  return static_cast<int64_t>(std::bit_ceil<uint64_t>(columns | 4095));
}

at::Tensor chirp_on_host(int64_t length) {
  return at::tensor(chirp<double>(length), at::kDouble).to(at::kBFloat16).view({2, length}).t();
}

ParityLimit::ParityLimit(const Tolerance& tolerance, const at::Tensor& left,
                         const at::Tensor& right, double alpha)
    : per_result(tolerance.result * tolerance.widening),
      per_operands(std::abs(alpha) * tolerance.operands / tolerance.result),
      // A norm may have lost values whose squares underflow.
      floor(tolerance.floor +
            per_result * std::sqrt(precision_of(accumulator_of(left.scalar_type())).tiny *
                                   static_cast<double>(left.numel() + right.numel()))) {}

TensorVector Screens::encode_right(const at::Tensor& right) const {
  return parities_and_norm_of(right.unsqueeze(0));
}

Screen Screens::product(const DeviceProduct& product, const Tolerance& tolerance) const {
  TensorVector tensors{product.left, product.right, product.result};
  if (product.addend.defined()) {
    tensors.push_back(product.addend);
  }
  Screen screen = parity_screen(std::move(tensors), tolerance, product.alpha, product.beta);
  screen.measures_stacks = product.encoded.empty();
  screen.measure = [kept = product.encoded](const TensorVector& given) {
    const TensorVector right = kept.empty() ? parities_and_norm_of(given[1]) : kept;
    TensorVector measured{times(given[0], right[0]), parities_of(given[2]), norms_of(given[0], -1),
                          right[1], norms_of(given[2], -1)};
    if (given.size() > 3) {
      measured.insert(measured.end(), {parities_of(given[3]), norms_of(given[3], -1)});
    }
    return measured;
  };
  return screen;
}

Screen convolution_screen(const DeviceConvolution& convolution, const Tolerance& tolerance) {
  TensorVector tensors{convolution.input, convolution.weight, convolution.result};
  if (convolution.other.defined()) {
    tensors.push_back(convolution.other);
  }
  DeviceConvolution shape = convolution;
  shape.input = shape.weight = shape.result = shape.other = at::Tensor();
  Screen screen = parity_screen(std::move(tensors), tolerance, /*alpha=*/1, /*beta=*/1);
  screen.measures_stacks = false;
  screen.measure = [shape](const TensorVector& given) {
    DeviceConvolution call = shape;
    call.input = given[0][0];
    call.weight = given[1][0];
    call.result = given[2][0];
    call.other = given.size() > 3 ? given[3][0] : at::Tensor();
    TensorVector measured = measure_convolution(call);
    for (at::Tensor& tensor : measured) {
      tensor = tensor.unsqueeze(0);
    }
    return measured;
  };
  return screen;
}

}  // namespace checknn::detail
