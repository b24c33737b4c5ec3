#pragma once

#include <torch/nn/cloneable.h>
#include <torch/nn/options/conv.h>
#include <torch/nn/pimpl.h>

#include "checknn/nn/layer.h"

namespace checknn {

/// torch::nn::Conv1d or Conv2d with its products checked: the same options, initialisation and
/// checkpoints.
template <size_t D>
class ConvImpl : public torch::nn::Cloneable<ConvImpl<D>>, public CheckedLayer {
 public:
  ConvImpl(int64_t in_channels, int64_t out_channels, torch::ExpandingArray<D> kernel_size,
           const CheckOptions& checks = {})
      : ConvImpl(torch::nn::ConvOptions<D>(in_channels, out_channels, kernel_size), checks) {}
  explicit ConvImpl(const torch::nn::ConvOptions<D>& options, const CheckOptions& checks = {});

  torch::Tensor forward(const torch::Tensor& input);

  void reset() override;
  void reset_parameters();
  void pretty_print(std::ostream& stream) const override;

  torch::nn::ConvOptions<D> options;
  torch::Tensor weight;
  torch::Tensor bias;
};

using Conv1dImpl = ConvImpl<1>;
using Conv2dImpl = ConvImpl<2>;
extern template class ConvImpl<1>;
extern template class ConvImpl<2>;

TORCH_MODULE(Conv1d);
TORCH_MODULE(Conv2d);

}  // namespace checknn
