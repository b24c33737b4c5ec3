// Which rule checks which operator. A name covers every overload, and the in-place form too. To add
// a rule, write a file in ops/ and a line here.

#include "checknn/rules/rerun.h"

namespace checknn::detail {

namespace rules {
Rule product, grouped_product, convolution, convolution_gradients, attention, attention_gradients;
Rule arithmetic, power, selection, sum, softmax, softmax_gradient;
Rule layer_norm, layer_norm_gradients, batch_norm, batch_norm_gradients, group_norm,
    group_norm_gradients;
Rule max_pool, max_pool_gradient, average_pool, likelihood_loss, squared_loss;
Rule copy, constant, concatenation, padding, lookup, index, embedding_bag, embedding_gradient;
Rule integer_product, quantised_product, dynamic_product, weight_only_product, quantised_values;
Rule integers, extreme, rearrangement, recurrent_layer, split_heads, dropout_mask;
}  // namespace rules

Checks checks_for(std::string_view family) {
  using namespace rules;
  static const std::initializer_list<std::pair<Checks, std::vector<std::string_view>>> table{
      // By parity.
      {{product, DeviceScreen::product}, {"mm", "addmm", "bmm", "baddbmm"}},
      {{product}, {"mv", "addmv", "dot"}},
      {{grouped_product}, {"_grouped_mm"}},
      {{integer_product}, {"_int_mm"}},
      {{convolution, DeviceScreen::convolution}, {"convolution", "_convolution"}},
      {{convolution_gradients, DeviceScreen::convolution}, {"convolution_backward"}},
      {{attention}, {"_scaled_dot_product_flash_attention_for_cpu"}},
      {{attention_gradients}, {"_scaled_dot_product_flash_attention_for_cpu_backward"}},

      // Recomputed by our own kernels.
      {{activation},
       {"tanh", "sigmoid", "relu", "gelu", "silu", "tanh_backward", "sigmoid_backward",
        "threshold_backward", "gelu_backward", "silu_backward"}},
      {{arithmetic},
       {"add", "sub", "rsub", "mul", "div", "neg", "abs", "reciprocal", "addcmul", "addcdiv",
        "lerp", "native_dropout_backward"}},
      {{power}, {"pow", "sqrt", "rsqrt", "exp", "log", "sin", "cos", "erf"}},
      {{selection},
       {"where", "masked_fill", "maximum", "minimum", "clamp", "clamp_min", "clamp_max", "hardtanh",
        "leaky_relu", "hardsigmoid", "hardswish", "round", "floor", "ceil", "trunc"}},
      {{integers}, {"eq", "ne", "lt", "le", "gt", "ge", "bitwise_and", "bitwise_or"}},
      {{extreme}, {"amax", "amin"}},
      {{rules::sum}, {"sum", "mean"}},
      {{softmax}, {"_softmax", "_safe_softmax", "_log_softmax"}},
      {{softmax_gradient}, {"_softmax_backward_data", "_log_softmax_backward_data"}},
      {{layer_norm}, {"native_layer_norm"}},
      {{layer_norm_gradients}, {"native_layer_norm_backward"}},
      {{batch_norm},
       {"native_batch_norm", "_native_batch_norm_legit", "_native_batch_norm_legit_no_training"}},
      {{batch_norm_gradients}, {"native_batch_norm_backward"}},
      {{group_norm}, {"native_group_norm"}},
      {{group_norm_gradients}, {"native_group_norm_backward"}},
      {{max_pool}, {"max_pool2d_with_indices"}},
      {{max_pool_gradient}, {"max_pool2d_with_indices_backward"}},
      {{average_pool},
       {"avg_pool2d", "avg_pool2d_backward", "_adaptive_avg_pool2d",
        "_adaptive_avg_pool2d_backward"}},
      {{likelihood_loss}, {"nll_loss_forward", "nll_loss_backward"}},
      {{squared_loss}, {"mse_loss", "mse_loss_backward"}},
      {{dropout_mask}, {"bernoulli"}},
      {{split_heads}, {"_transform_bias_rescale_qkv"}},
      {{embedding_gradient}, {"embedding_dense_backward"}},
      {{quantised_product},
       {"quantized::linear", "quantized::linear_relu", "quantized::conv1d",
        "quantized::conv1d_relu", "quantized::conv2d", "quantized::conv2d_relu",
        "quantized::conv3d", "quantized::conv3d_relu"}},
      {{dynamic_product}, {"quantized::linear_dynamic", "quantized::linear_relu_dynamic"}},
      {{weight_only_product}, {"_weight_int8pack_mm"}},
      {{quantised_values},
       {"quantize_per_tensor", "dequantize", "quantized_max_pool2d", "quantized::add",
        "quantized::add_relu"}},

      // Compared exactly with their sources.
      {{copy}, {"copy", "clone", "_to_copy"}},
      {{constant},
       {"fill", "zero", "zeros", "zeros_like", "new_zeros", "ones", "ones_like", "new_ones", "full",
        "full_like", "new_full"}},
      {{concatenation}, {"cat", "stack"}},
      {{padding}, {"constant_pad_nd", "slice_backward", "select_backward"}},
      {{lookup}, {"embedding", "index_select", "gather"}},
      {{rules::index}, {"index"}},
      {{cache_write}, {"index_copy", "index_put"}},

      // Run twice, with some help.
      {{rearrangement},
       {"flip", "roll", "repeat", "tril", "triu", "take", "masked_select", "pixel_shuffle",
        "pixel_unshuffle", "im2col", "reflection_pad1d", "reflection_pad2d", "replication_pad1d",
        "replication_pad2d"}},
      {{recurrent_layer}, {"mkldnn_rnn_layer"}},
      {{embedding_bag}, {"_embedding_bag", "_embedding_bag_forward_only"}},

      {{composed}, {"_transformer_encoder_layer_fwd", "_native_multi_head_attention"}},
      // Every other operator of PyTorch's own runs twice.
  };
  for (const auto& [checks, families] : table) {
    if (std::ranges::find(families, family) != families.end()) {
      return checks;
    }
  }
  const size_t colons = family.find("::");
  const bool is_own =
      colons == std::string_view::npos ||
      is_among(family.substr(0, colons), {"quantized", "inductor", "mkl", "mkldnn", "onednn"});
  return {is_own ? rerun : foreign};
}

}  // namespace checknn::detail
