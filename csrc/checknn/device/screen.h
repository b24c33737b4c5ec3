#pragma once

#include <ATen/core/Tensor.h>

#include <functional>
#include <string>
#include <vector>

namespace checknn::detail {

using TensorVector = std::vector<at::Tensor>;

// A screen that runs on a device. Its two stages are given tensors with one more dimension in
// front, along which the calls of many layers may be stacked.
struct Screen {
  // Screens of one kind have the same stages.
  std::string kind;
  // What it reads. They have one type.
  TensorVector tensors;
  // Reduces those to small tensors.
  std::function<TensorVector(const TensorVector&)> measure;
  // Gives a status_of those.
  std::function<at::Tensor(const TensorVector&)> judge;
  // Whether `measure` can take more than one call at once.
  bool measures_stacks = true;
};

// Two float32 numbers for each call: the largest ratio, and the number of places that cannot be
// judged. A ratio above one is a trip, and so is NaN. `is_judged` may be undefined.
at::Tensor status_of(const at::Tensor& ratios, const at::Tensor& is_judged = {});

}  // namespace checknn::detail
