#include "checknn/nn/linear.h"

#include <fmt/format.h>

#include "checknn/autograd/apply.h"
#include "checknn/nn/initialise.h"

namespace checknn {

LinearImpl::LinearImpl(const torch::nn::LinearOptions& options, const CheckOptions& checks)
    : CheckedLayer(fmt::format("Linear({}, {})", options.in_features(), options.out_features()),
                   checks),
      options(options) {
  LinearImpl::reset();
}

torch::Tensor LinearImpl::forward(const torch::Tensor& input) {
  // Unlike Python's, LibTorch's Linear folds the bias into the product only for a matrix.
  const bool bias_apart = !bias.defined() || !input.defined() || input.dim() != 2;
  return detail::apply(detail::Site(_guard()), detail::linear_operation(bias_apart),
                       {input, weight, bias});
}

void LinearImpl::reset() {
  detail::create_parameters(*this, {options.out_features(), options.in_features()}, options.bias(),
                            weight, bias);
  reset_parameters();
}

void LinearImpl::reset_parameters() { detail::initialise(weight, bias); }

void LinearImpl::pretty_print(std::ostream& stream) const {
  stream << fmt::format("checknn::Linear(in_features={}, out_features={}, bias={})",
                        options.in_features(), options.out_features(), options.bias());
}

torch::Tensor MatMulImpl::forward(const torch::Tensor& left, const torch::Tensor& right) {
  return detail::matmul(detail::Site(&_guard(), _guard().handle(), {}, {}), left, right);
}

torch::Tensor matmul(const torch::Tensor& left, const torch::Tensor& right,
                     const CheckOptions& checks) {
  return MatMulImpl(checks).forward(left, right);
}

}  // namespace checknn
