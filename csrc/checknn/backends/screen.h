#pragma once

#include <ATen/core/Tensor.h>

#include <functional>
#include <string>
#include <vector>

namespace checknn::detail {

using TensorVector = std::vector<at::Tensor>;

// Dense tensors of one shape and layout, whose first dimension counts calls. Either their bits must
// be the same, or no value that is found may exceed its limit. A limit that is not finite judges
// nothing.
struct Residual {
  at::Tensor found;
  at::Tensor limit;
  bool is_exact = false;
};

struct Status {
  bool has_tripped = false;
  int64_t unjudged = 0;
};

// One for each call of each residual. A few launches and one wait serve them all, and unless some
// call has tripped or is not wholly judged, only three numbers come to the host.
std::vector<Status> statuses_of(const std::vector<Residual>& residuals);

// The ValueSums of a tensor, as a screen has taken them on its way.
struct TakenSums {
  at::Tensor of;
  at::Tensor sums;
};

// A screen that runs on a device. Its two stages are given tensors with one more dimension in
// front, along which the calls of many layers may be stacked.
struct Screen {
  // Screens of one kind have the same stages. Those of no kind launch nothing, so are not stacked.
  std::string kind;
  // What it reads. They have one type, if it measures stacks.
  TensorVector tensors;
  // Reduces those to small tensors.
  std::function<TensorVector(const TensorVector&)> measure;
  std::function<Residual(const TensorVector&)> residual;
  // Whether `measure` can take more than one call at once.
  bool measures_stacks = true;
  // What `measure` gives, if that has been done already.
  TensorVector measured = {};
  std::vector<TakenSums> taken = {};
};

}  // namespace checknn::detail
