// A convolution is a product whose left operand is made of patches, and so are both its gradients.
// The code runs across channels in all three.

#include <ATen/ATen.h>
#include <ATen/native/ConvUtils.h>

#include "checknn/autograd/operation.h"
#include "checknn/rules/parity.h"

namespace checknn::detail {
namespace {

// One-dimensional signals are images of a single row.
at::Tensor as_image(const at::Tensor& tensor) {
  return tensor.dim() == 3 ? tensor.unsqueeze(2) : tensor;
}

// Puts `stride − 1` zeros between neighbouring pixels.
at::Tensor spread(const at::Tensor& image, int64_t down, int64_t along) {
  if (down == 1 && along == 1) {
    return image;
  }
  auto result =
      image.new_zeros({image.size(0), image.size(1), image.size(2) * down, image.size(3) * along});
  result.slice(2, 0, result.size(2), down).slice(3, 0, result.size(3), along).copy_(image);
  return result;
}

// The slides that carry the output's gradient back to the input, and to the weight.
Slide towards_input(const Slide& slide, int64_t size) {
  return {slide.taps, 1, slide.dilation, slide.span() - 1 - slide.padding, size};
}

Slide towards_weight(const Slide& slide) {
  return {slide.positions, slide.dilation, slide.stride, slide.padding, slide.taps};
}

class Convolution final : public Operation {
 public:
  explicit Convolution(at::IntArrayRef arguments)
      : Operation("convolution", arguments, {.autocasts = true}),
        axes_(arguments.size() / 3),
        groups_(arguments.back()),
        no_output_padding_(axes_, 0) {}

  bool accepts(const Guard& guard, const Operands& operands) const override {
    require_one_dtype(guard, operands);
    return true;
  }

  at::Tensor forward(const Operands& operands) const override {
    return at::convolution(operands.input, operands.weight, operands.bias, strides(), paddings(),
                           dilations(), /*transposed=*/false, no_output_padding_, groups_);
  }

  Operands backward(const at::Tensor& grad, const Operands& saved, Mask mask) const override {
    const auto sym = c10::fromIntArrayRefSlow;
    const auto [input, weight, bias] = at::convolution_backward_symint(
        grad, saved.input, saved.weight, saved.weight.sym_sizes().slice(0, 1), sym(strides()),
        sym(paddings()), sym(dilations()), /*transposed=*/false, sym(no_output_padding_), groups_,
        mask);
    return {mask[kInput] ? input : at::Tensor(), mask[kWeight] ? weight : at::Tensor(),
            mask[kBias] ? bias : at::Tensor()};
  }

  void check_forward(const Result& output, const Operands& operands,
                     Weights& weights) const override {
    const auto [down, along] = slides(operands.weight, output.tensor);
    const auto bias = [&] { return Matrices::of(operands.bias.reshape({1, groups_, 1, -1})); };
    check_product(output,
                  {.left = Patches{by_group(operands.input), down, along},
                   .right =
                       [&] {
                         return Matrices::of(filters_of(operands.weight).flatten(2).unsqueeze(0))
                             .transposed();
                       },
                   .layout = [&](const at::Tensor& tensor) { return pixels_of(tensor); },
                   .code = code_for(output),
                   .bias = operands.bias.defined() ? MakeMatrices(bias) : nullptr,
                   .arithmetic = {at::Float32Op::CONV, 1, [&] { return is_direct(operands); }},
                   .weights = &weights});
  }

  std::shared_ptr<Encoding> check_gradient(Operand of, const Result& gradient,
                                           const at::Tensor& grad, const Operands& saved,
                                           Weights& weights,
                                           bool /*wants_parities*/) const override {
    if (grad.numel() == 0) {
      return nullptr;
    }
    if (of == kInput) {
      check_input_gradient(gradient, grad, saved, weights);
    } else if (of == kWeight) {
      check_weight_gradient(gradient, grad, saved);
    } else {
      check_bias_gradient(gradient, Matrices::rows_of(grad.transpose(0, 1).flatten(1)).transposed(),
                          /*roundings=*/grad.size(0) + 2);
    }
    return nullptr;
  }

 private:
  at::IntArrayRef strides() const { return at::IntArrayRef(arguments).slice(0, axes_); }
  at::IntArrayRef paddings() const { return at::IntArrayRef(arguments).slice(axes_, axes_); }
  at::IntArrayRef dilations() const { return at::IntArrayRef(arguments).slice(2 * axes_, axes_); }

  std::array<Slide, 2> slides(const at::Tensor& weight, const at::Tensor& output) const {
    std::array<Slide, 2> result;
    for (size_t axis = 0; axis < axes_; ++axis) {
      result.at(2 - axes_ + axis) = {weight.sizes()[2 + axis], strides()[axis], dilations()[axis],
                                     paddings()[axis], output.sizes()[2 + axis]};
    }
    return result;
  }

  // samples × groups × channels × height × width
  at::Tensor by_group(const at::Tensor& image) const {
    return as_image(image).unflatten(1, {groups_, -1});
  }
  // groups × output channels × input channels × height × width
  at::Tensor filters_of(const at::Tensor& weight) const {
    return as_image(weight).unflatten(0, {groups_, -1});
  }
  // A row for each pixel and a column for each channel.
  Matrices pixels_of(const at::Tensor& image) const {
    return Matrices::of(by_group(image).flatten(3)).transposed();
  }

  // Parity cannot pay for a group with no more channels than parities, as in a depthwise
  // convolution. The identity code duplicates each channel instead, by our own kernel.
  Code code_for(const Result& result, int64_t axis = 1) const {
    static const Code identity = Code::dft(/*data=*/1, /*parities=*/1, /*memory=*/0);
    const int64_t channels = result.tensor.size(axis) / groups_;
    const Code code = result.guard.code();
    return channels <= code.parity_count(channels) ? identity : code;
  }

  bool is_direct(const Operands& operands) const {
    using at::native::ConvBackend;
    const auto sym = c10::fromIntArrayRefSlow;
    const ConvBackend backend = at::native::select_conv_backend(
        operands.input, operands.weight, operands.bias, sym(strides()), sym(paddings()),
        sym(dilations()), /*transposed=*/false, sym(no_output_padding_), groups_, std::nullopt);
    return backend == ConvBackend::Mkldnn || backend == ConvBackend::Slow2d ||
           backend == ConvBackend::SlowDilated2d;
  }

  // Spreads δ by the stride, and convolves it with the reflected filters.
  void check_input_gradient(const Result& gradient, const at::Tensor& grad, const Operands& saved,
                            Weights& weights) const {
    const auto [down, along] = slides(saved.weight, grad);
    const at::Tensor input = as_image(saved.input);
    const auto reflected = [&] {
      const auto filters = filters_of(saved.weight).flip({3, 4}).transpose(1, 2);
      return Matrices::of(filters.flatten(2).unsqueeze(0)).transposed();
    };
    check_product(
        gradient,
        {.left = Patches{by_group(spread(as_image(grad), down.stride, along.stride)),
                         towards_input(down, input.size(2)), towards_input(along, input.size(3))},
         .right = reflected,
         .layout = [&](const at::Tensor& tensor) { return pixels_of(tensor); },
         .code = code_for(gradient),
         .arithmetic = {at::Float32Op::CONV, down.taps * along.taps + 1,
                        [&] { return is_direct(saved); }},
         .weights = &weights,
         .arrangement = Arrangement::backward});
  }

  // Convolves the input, its samples and channels exchanged, with δ as the filters.
  void check_weight_gradient(const Result& gradient, const at::Tensor& grad,
                             const Operands& saved) const {
    const auto [down, along] = slides(saved.weight, grad);
    const auto filters = [&] {
      return Matrices::of(by_group(grad).permute({1, 2, 0, 3, 4}).flatten(2).unsqueeze(0))
          .transposed();
    };
    const auto taps_of = [&](const at::Tensor& weight) {
      return Matrices::of(filters_of(weight).flatten(3).permute({2, 0, 3, 1}));
    };
    check_product(gradient, {.left = Patches{by_group(saved.input).transpose(0, 2),
                                             towards_weight(down), towards_weight(along)},
                             .right = filters,
                             .layout = taps_of,
                             .code = code_for(gradient, /*axis=*/0),
                             .arithmetic = {at::Float32Op::CONV, grad.size(0) + 1,
                                            [&] { return is_direct(saved); }}});
  }

  size_t axes_;
  int64_t groups_;
  std::vector<int64_t> no_output_padding_;
};

}  // namespace

SharedOperation convolution_operation(at::IntArrayRef arguments) {
  TORCH_CHECK_VALUE(arguments.size() == 4 || arguments.size() == 7,
                    "checknn: a convolution has one or two spatial dimensions");
  return std::make_shared<Convolution>(arguments);
}

}  // namespace checknn::detail
