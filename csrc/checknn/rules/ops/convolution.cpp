// A convolution is a product whose left operand is made of patches, and so are both its gradients.
// The code runs across channels in all three.

#include <ATen/ATen.h>
#include <ATen/native/ConvUtils.h>

#include "checknn/kernels/precision.h"
#include "checknn/rules/ops/ops.h"
#include "checknn/rules/parity.h"
#include "checknn/rules/rerun.h"

namespace checknn::detail {
namespace {

// One call, with one to three axes, as at::convolution takes it.
struct Convolved {
  const at::Tensor& input;
  const at::Tensor& weight;
  at::IntArrayRef stride;
  at::IntArrayRef padding;
  at::IntArrayRef dilation;
  int64_t groups = 1;
  bool transposed = false;
  at::IntArrayRef output_padding = {};

  void check_output(const Result& output, const at::Tensor& bias, Weights& weights) const;
  void check_input_gradient(const Result& gradient, const at::Tensor& grad, Weights& weights) const;
  void check_weight_gradient(const Result& gradient, const at::Tensor& grad) const;
  static void check_bias_gradient(const Result& gradient, const at::Tensor& grad);
};

using at::native::ConvBackend;
using Slides = c10::SmallVector<Slide, 3>;
using MakeTensor = c10::function_ref<at::Tensor()>;

// The equation for an image with filters slid over it. A transposed convolution is the
// gradient of an ordinary one, so the same three equations serve both.
struct Correlation {
  MakeTensor image;    // samples × groups × channels × …
  MakeTensor filters;  // groups × output channels × channels × …
  Slides slides;
  // Views the result as samples × groups × output channels × …
  c10::function_ref<at::Tensor(const at::Tensor&)> view;
  int64_t roundings = 1;
  Weights* weights = nullptr;
  Arrangement::Kind arrangement = Arrangement::filters;
  at::Tensor bias = {};
};

ConvBackend backend_of(const Convolved& call) {
  const auto sym = c10::fromIntArrayRefSlow;
  const std::vector<int64_t> none(call.stride.size(), 0);
  return at::native::select_conv_backend(
      call.input, call.weight, {}, sym(call.stride), sym(call.padding), sym(call.dilation),
      call.transposed, sym(call.transposed ? call.output_padding : at::IntArrayRef(none)),
      call.groups, std::nullopt);
}

bool is_by_matmul(ConvBackend backend) {
  constexpr std::array kAll{ConvBackend::Slow2d,          ConvBackend::Slow3d,
                            ConvBackend::SlowDilated2d,   ConvBackend::SlowDilated3d,
                            ConvBackend::SlowTranspose2d, ConvBackend::SlowTranspose3d};
  return std::ranges::find(kAll, backend) != kAll.end();
}

// Parity cannot pay for a group with no more channels than parities, as in a depthwise convolution.
// The identity code duplicates each channel instead, by our own kernel.
Code code_for(const Result& result, int64_t channels) {
  static const Code identity = Code::dft(/*data=*/1, /*parities=*/1, /*memory=*/0);
  const Code code = result.guard.code();
  return channels <= code.parity_count(channels) ? identity : code;
}

void check(const Convolved& call, const Result& result, const Correlation& equation) {
  if (result.tensor.numel() == 0) {
    return;
  }
  // A row for each position and a column for each channel. A third axis joins the samples.
  const auto layout = [&](const at::Tensor& tensor) {
    const at::Tensor all = equation.view(tensor);
    return Matrices::of((all.dim() == 6 ? all.movedim(3, 1).flatten(0, 1) : all).flatten(3))
        .transposed();
  };
  const auto bias = [&] { return Matrices::of(equation.bias.reshape({1, call.groups, 1, -1})); };
  const auto is_direct = [&] {
    const ConvBackend backend = backend_of(call);
    return is_by_matmul(backend) || backend == ConvBackend::Mkldnn ||
           backend == ConvBackend::MkldnnTranspose;
  };
  check_product(
      result,
      {.left = [&] { return Patches::of(equation.image(), equation.slides); },
       .right =
           [&] { return Matrices::of(equation.filters().flatten(2).unsqueeze(0)).transposed(); },
       .layout = layout,
       .code = code_for(result, equation.view(result.tensor).size(2)),
       .bias = equation.bias.defined() ? MakeMatrices(bias) : nullptr,
       .arithmetic = {at::Float32Op::CONV, equation.roundings, is_direct,
                      [&] { return is_by_matmul(backend_of(call)); }},
       .weights = equation.weights,
       .arrangement = {equation.arrangement, call.groups}});
}

// How the filters slide over the larger image, to give `small`.
Slides slides_of(const Convolved& call, const at::Tensor& small) {
  Slides slides;
  for (int64_t axis = 0; axis + 2 < small.dim(); ++axis) {
    const auto pick = [axis](at::IntArrayRef given) { return given[given.size() == 1 ? 0 : axis]; };
    slides.push_back({call.weight.size(2 + axis), pick(call.stride), pick(call.dilation),
                      pick(call.padding), small.size(2 + axis)});
  }
  return slides;
}

// Puts `stride − 1` zeros between neighbouring pixels.
at::Tensor spread(const at::Tensor& image, const Slides& slides) {
  at::DimVector sizes(image.sizes());
  for (size_t axis = 0; axis < slides.size(); ++axis) {
    sizes[2 + axis] *= slides[axis].stride;
  }
  if (image.sizes() == at::IntArrayRef(sizes)) {
    return image;
  }
  at::Tensor result = image.new_zeros(sizes);
  at::Tensor pixels = result;
  for (int64_t axis = 0; axis < std::ssize(slides); ++axis) {
    pixels = pixels.slice(2 + axis, 0, sizes[2 + axis], slides[axis].stride);
  }
  pixels.copy_(image);
  return result;
}

auto view_by_group(const Convolved& call) {
  return
      [groups = call.groups](const at::Tensor& image) { return image.unflatten(1, {groups, -1}); };
}

void check_shrinking(const Convolved& call, const Result& small, const at::Tensor& large,
                     Weights& weights, const at::Tensor& bias = {}) {
  const auto by_group = view_by_group(call);
  check(call, small,
        {.image = [&] { return by_group(large); },
         .filters = [&] { return call.weight.unflatten(0, {call.groups, -1}); },
         .slides = slides_of(call, small.tensor),
         .view = by_group,
         .weights = &weights,
         .bias = bias});
}

// Spreads the small image by the stride, and convolves it with the reflected filters.
void check_growing(const Convolved& call, const Result& large, const at::Tensor& small,
                   Weights& weights, const at::Tensor& bias = {}) {
  const auto by_group = view_by_group(call);
  const Slides forward = slides_of(call, small);
  Slides slides;
  at::DimVector axes;
  int64_t taps = 1;
  for (const Slide& slide : forward) {
    axes.push_back(3 + std::ssize(slides));
    slides.push_back({slide.taps, 1, slide.dilation, slide.span() - 1 - slide.padding,
                      large.tensor.size(axes.back() - 1)});
    taps *= slide.taps;
  }
  check(call, large,
        {.image = [&] { return by_group(spread(small, forward)); },
         .filters =
             [&] { return call.weight.unflatten(0, {call.groups, -1}).flip(axes).transpose(1, 2); },
         .slides = slides,
         .view = by_group,
         .roundings = taps + 2,
         .weights = &weights,
         .arrangement = Arrangement::reflected,
         .bias = bias});
}

}  // namespace

void Convolved::check_output(const Result& output, const at::Tensor& bias, Weights& weights) const {
  (transposed ? check_growing : check_shrinking)(*this, output, input, weights, bias);
}

void Convolved::check_input_gradient(const Result& gradient, const at::Tensor& grad,
                                     Weights& weights) const {
  (transposed ? check_shrinking : check_growing)(*this, gradient, grad, weights, {});
}

// Convolves the large image, its samples and channels exchanged, with the small one as filters.
void Convolved::check_weight_gradient(const Result& gradient, const at::Tensor& grad) const {
  const at::Tensor& large = transposed ? grad : input;
  const at::Tensor& small = transposed ? input : grad;
  Slides slides = slides_of(*this, small);
  for (Slide& slide : slides) {
    slide = {slide.positions, slide.dilation, slide.stride, slide.padding, slide.taps};
  }
  check(*this, gradient,
        {.image = [&] { return large.unflatten(1, {groups, -1}).transpose(0, 2); },
         .filters = [&] { return small.unflatten(1, {groups, -1}).movedim(0, 2); },
         .slides = slides,
         .view = [&](const at::Tensor& w) { return w.unflatten(0, {groups, -1}).movedim(2, 0); },
         .roundings = grad.size(0) + 1});
}

void Convolved::check_bias_gradient(const Result& gradient, const at::Tensor& grad) {
  detail::check_bias_gradient(
      gradient, [&] { return Matrices::rows_of(grad.transpose(0, 1).flatten(1)).transposed(); },
      /*roundings=*/grad.size(0) + 2);
}

namespace rules {
namespace {

template <class Check>
CheckMethod with_convolved(Call& call, const Check& check) {
  const at::Tensor input = call.tensor("input");
  const at::Tensor weight = call.tensor("weight");
  const auto is_like_weight = [&](const at::Tensor& operand) {
    return !operand.defined() ||
           (operand.scalar_type() == weight.scalar_type() && operand.numel() > 0);
  };
  if (!call.is_dense() || !is_checkable(weight) || weight.dim() < 3 || weight.dim() > 5 ||
      !std::ranges::all_of(call.origin.operands, is_like_weight)) {
    return rerun(call);
  }
  const auto list = [&](std::string_view name) { return call.argument(name).toDimVector(); };
  check(Convolved{input, weight, list("stride"), list("padding"), list("dilation"),
                  call.argument("groups").toInt(), call.argument("transposed").toBool(),
                  list("output_padding")});
  return CheckMethod::parity;
}

}  // namespace

CheckMethod convolution(Call& call) {
  return with_convolved(call, [&](const Convolved& convolved) {
    Weights weights(call.op.name, call.take_over(1), call.take_over(2));
    weights.follow();
    call.run();
    convolved.check_output(call.result(), call.tensor("bias"), weights);
  });
}

CheckMethod convolution_gradients(Call& call) {
  return with_convolved(call, [&](const Convolved& convolved) {
    const at::Tensor none;
    Weights weights(call.op.name, call.take_over(2), {none});
    weights.follow();
    call.run();

    const at::Tensor grad = call.tensor("grad_output");
    const auto wanted = call.argument("output_mask").toBoolList();
    if (wanted[0]) {
      convolved.check_input_gradient(call.result(0), grad, weights);
    }
    if (wanted[1]) {
      convolved.check_weight_gradient(call.result(1), grad);
    }
    if (wanted[2]) {
      Convolved::check_bias_gradient(call.result(2), grad);
    }
  });
}

}  // namespace rules
}  // namespace checknn::detail
